"""The Sparsifier with the real transformers, peft and Lightning, in tiny configurations."""

import os
from unittest import mock

import lightning
import peft
import pytest
import torch
import transformers
from lightning.pytorch.callbacks import EarlyStopping, EMAWeightAveraging, ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import nn
from torch.distributed.fsdp import fully_shard

from sparse_perceptron import Constraints
from sparse_perceptron.deep import Sparsifier
from sparse_perceptron.deep.huggingface import SparsifierCallback as TransformersCallback
from sparse_perceptron.deep.lightning import SparsifierCallback as LightningCallback

TOKENS = (torch.arange(32)[:, None] + 3 * torch.arange(4)) % 32
ROWS = [{"input_ids": row, "labels": row} for row in TOKENS]
SPARSE = Constraints(sparsity=0.8)
QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def gpt():
    torch.manual_seed(0)
    sizes = {"vocab_size": 32, "n_positions": 4, "n_embd": 16, "n_layer": 1, "n_head": 2}
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))


def with_lora(model):
    return peft.get_peft_model(model, peft.LoraConfig(r=4, target_modules=["c_attn"], fan_in_fan_out=True))


def zeros(model, part=""):
    matrices = [each for name, each in model.named_parameters() if each.ndim > 1 and part in name]
    return float(torch.cat([each.flatten() == 0 for each in matrices]).double().mean())


def same(first, second):
    return all(torch.equal(a, b) for a, b in zip(first.parameters(), second.parameters(), strict=True))


def trainer_for(model, folder, callbacks, **options):
    options = {"max_steps": 20, "save_steps": 7, "learning_rate": 0.01, "gradient_accumulation_steps": 2} | options
    arguments = transformers.TrainingArguments(folder, use_cpu=True, report_to=[], disable_tqdm=True, **options)
    return transformers.Trainer(model, arguments, train_dataset=ROWS, eval_dataset=ROWS, callbacks=callbacks)


class ByHand(transformers.TrainerCallback):
    def __init__(self, model, **options):
        self.sparsifier = Sparsifier(model, SPARSE, 20, **options)

    def on_step_end(self, *_, **__):
        self.sparsifier.step()

    def on_train_end(self, *_, **__):
        self.sparsifier.finish()


@pytest.mark.parametrize("has_lora", [False, True], ids=["whole", "LoRA"])
@pytest.mark.parametrize(("is_by_hand", "ramp"), [(False, 0.6), (False, 0), (True, 0.6)])
def test_a_trainer_resumes_with_the_same_bits(tmp_path, has_lora, is_by_hand, ramp):
    models, options = [], {"shape": "smooth", "scope": "layer", "ramp": ramp}
    for checkpoint in (None, tmp_path / "checkpoint-7"):
        models.append(model := with_lora(gpt()) if has_lora else gpt())
        callback = ByHand(model, **options) if is_by_hand else TransformersCallback(SPARSE, **options)
        trainer_for(model, tmp_path, [callback]).train(checkpoint and str(checkpoint))
    assert same(*models)
    assert zeros(model, "lora" * has_lora) >= 0.8


def test_the_best_checkpoint_comes_after_the_ramp_and_loads_as_it_ran(tmp_path):
    model = gpt()
    trainer_for(model, tmp_path, [], max_steps=40, save_strategy="no", learning_rate=0.03).train()
    callbacks = [TransformersCallback(SPARSE, scope="layer"), transformers.EarlyStoppingCallback(3)]
    best = {"eval_strategy": "steps", "eval_steps": 2, "save_steps": 2, "load_best_model_at_end": True}
    trainer = trainer_for(model, tmp_path, callbacks, **best)
    trainer.train()
    losses = [entry["eval_loss"] for entry in trainer.state.log_history if "eval_loss" in entry]
    assert losses[0] < trainer.state.best_metric == min(losses[5:]) == trainer.evaluate()["eval_loss"]
    loaded = transformers.GPT2LMHeadModel.from_pretrained(trainer.state.best_model_checkpoint)
    assert same(loaded, model) and zeros(loaded) >= 0.8


def test_tying_and_resizing_while_attached():
    model = gpt()
    sparsifier = Sparsifier(model, SPARSE, 1, ramp=0, scope="layer")
    model.tie_weights()
    model.resize_token_embeddings(40, mean_resizing=False)
    sparsifier.step()
    assert model.get_parameter("lm_head.weight") is model.transformer.wte.weight
    assert (model.lm_head.weight == 0).sum() == 0.8 * 40 * 16


def test_gpt_2_has_its_pattern_and_its_signs_along_the_inputs():
    layer = gpt().transformer.h[0].mlp.c_fc
    Sparsifier(layer, Constraints(inhibitory=0.5), 1, pattern="1:4", ramp=0).finish()
    assert layer.weight.view(4, 4, 64).count_nonzero(1).max() == 1
    assert not ((layer.weight > 0).any(1) & (layer.weight < 0).any(1)).any()


def test_a_merge_keeps_the_adapter():
    model = gpt().eval()
    sparsifier, adapted = Sparsifier(model, SPARSE, 1, ramp=0, scope="layer"), with_lora(model).eval()
    before, optimizer = adapted(TOKENS).logits, torch.optim.Adam(adapted.parameters(), 0.05)
    for _ in range(5):
        adapted(TOKENS, labels=TOKENS).loss.backward()
        optimizer.step(), sparsifier.step()
    after = adapted(TOKENS).logits
    assert not torch.allclose(before, after, atol=1e-3)
    torch.testing.assert_close(adapted.merge_and_unload()(TOKENS).logits, after)
    with pytest.warns(UserWarning, match="merging an adapter"):
        sparsifier.finish()


X = torch.randn(64, 16, generator=torch.Generator().manual_seed(0))
LOADER = torch.utils.data.DataLoader(list(zip(X, X @ X[:4].T, strict=True)), 16)


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.net = nn.Linear(16, 4)
        self.net.weight.data = X[:4].clone()  # so that every cut does harm

    def training_step(self, batch):
        return nn.functional.mse_loss(self.net(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), 0.01)


def fitted(folder, *callbacks, checkpoint=None):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    callbacks = [LightningCallback(SPARSE), *callbacks]
    trainer = lightning.Trainer(
        max_epochs=10,
        accumulate_grad_batches=2,
        accelerator="cpu",
        default_root_dir=folder,
        callbacks=callbacks,
        **quiet,
    )
    trainer.fit(module := Module(), LOADER, LOADER, ckpt_path=checkpoint)
    return module


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("averages", [False, True])
def test_lightning_resumes_with_the_same_bits(tmp_path, averages):
    def callbacks():
        return [ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1), *[EMAWeightAveraging(decay=0.5)] * averages]

    whole = fitted(tmp_path, *callbacks())
    assert same(whole, fitted(tmp_path, *callbacks(), checkpoint=tmp_path / "epoch=2.ckpt"))
    assert zeros(whole) >= 0.8


@pytest.mark.filterwarnings("ignore")
def test_lightning_keeps_a_best_checkpoint_from_after_the_ramp(tmp_path):
    best = ModelCheckpoint(tmp_path, monitor="loss")
    fitted(tmp_path, best, EarlyStopping("loss", patience=2))
    assert zeros(Module.load_from_checkpoint(best.best_model_path)) >= 0.8
    assert len(list(tmp_path.glob("*.ckpt"))) == 1


def test_a_slip_in_the_options_shows_at_once():
    with pytest.raises(TypeError, match="scop"):
        LightningCallback(SPARSE, scop="layer")


def test_lightning_resumes_a_sharded_checkpoint_with_the_hidden_weights(tmp_path):
    class Sharded(Module):
        def configure_model(self):
            fully_shard(self.net, mesh=self.device_mesh["data_parallel"])

    def weights(checkpoint):
        saving = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1, every_n_epochs=4)
        strategy = ModelParallelStrategy(data_parallel_size=1, tensor_parallel_size=1, process_group_backend="gloo")
        callbacks, module = [saving, LightningCallback(SPARSE, shape="smooth")], Sharded()
        trainer = lightning.Trainer(devices=1, strategy=strategy, max_epochs=6, callbacks=callbacks, **QUIET)
        trainer.fit(module, LOADER, ckpt_path=checkpoint)
        return module.net.weight.to_local()

    with mock.patch.dict(os.environ, MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME="lo"):  # Lightning adds its rank
        try:
            assert torch.equal(weights(None), weights(tmp_path / "epoch=3.ckpt"))
        finally:
            torch.distributed.destroy_process_group()


@pytest.mark.parametrize(("every", "length"), [(1, {"max_steps": 80}), (4, {"max_epochs": 10})])
def test_lightnings_ramp_ends_on_time_with_two_optimisers(every, length):
    class Pair(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.automatic_optimization, self.zeros = False, []
            self.nets = nn.ModuleList([nn.Linear(16, 4), nn.Linear(16, 4)])

        def training_step(self, batch):
            self.zeros.append(zeros(self))
            for net, optimizer, period in zip(self.nets, self.optimizers(), (1, every), strict=True):
                if len(self.zeros) % period == 0:
                    optimizer.zero_grad()
                    self.manual_backward(nn.functional.mse_loss(net(batch[0]), batch[1]))
                    optimizer.step()

        def configure_optimizers(self):
            return [torch.optim.SGD(net.parameters(), 1e-6) for net in self.nets]

    pair = Pair()
    lightning.Trainer(callbacks=[LightningCallback(SPARSE)], enable_checkpointing=False, **length, **QUIET).fit(
        pair, LOADER
    )
    assert len(pair.zeros) == 40 and pair.zeros[10] < 0.75 < pair.zeros[25]
