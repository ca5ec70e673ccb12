/* Runs a table of instructions on the warps of each block, and checks every access to memory. */
#include "runtime.h"

Launch *run;
u64 block;
jmp_buf escape;
static u8 *shared;
static Use *uses;
static u64 epoch; /* counts the barriers */

u8 *in_global(Warp *w, u64 address, int size, const void *written) {
    u64 k = (address + (1ull << (TENSOR_SHIFT - 1)) >> TENSOR_SHIFT) - 1;
    if (k >= run->n_tensors) FAIL("address %#llx belongs to no tensor", address);
    Tensor *t = run->tensors + k;
    s64 at = address - t->start;
    if (at < 0 || at + size > t->size) FAIL("out of bounds: byte %lld of tensor %llu, of %llu bytes", at, k, t->size);
    if (address & (size - 1)) FAIL("misaligned: %d bytes at byte %lld of tensor %llu", size, at, k);
    return (u8 *)t->host + at;
}

u8 *in_shared_atomically(Warp *w, u32 at, int size) {
    if ((u64)at + size > run->shared_size || at & (size - 1)) FAIL("bad shared access: %d bytes at %u", size, at);
    return shared + at;
}

u8 *in_shared(Warp *w, u32 at, int size, const void *written) {
    u8 *bytes = in_shared_atomically(w, at, size);
    u32 me = 1u << w->index;
    for (int i = 0; i < size; i++) {
        Use *use = uses + at + i;
        if (use->epoch != epoch) *use = (Use){epoch};
        /* Triton lets several warps store one and the same value. */
        int clash = written ? use->readers & ~me || (use->writers & ~me && bytes[i] != ((u8 *)written)[i])
                            : use->writers && !(use->writers & me);
        if (clash) FAIL("race on shared byte %u", at + i);
        if (written) use->writers |= me; else use->readers |= me;
    }
    return bytes;
}

void start_copy(Warp *w, u64 to, u64 from, int size, int present) {
    if (w->n_copies == MAX_COPIES) FAIL("too many copies under way");
    Copy *copy = w->copies + w->n_copies++;
    *copy = (Copy){to, w->groups, size};
    if (present && from & (size - 1)) FAIL("misaligned copy of %d bytes", size);
    for (int i = 0; i < present; i++) copy->bytes[i] = *in_global(w, from + i, 1, 0);
    memset(in_shared(w, to, size, (u64[]){ALL, ALL}), ALL, size);
}

void finish_copies(Warp *w, u64 groups_left) {
    int n = 0;
    for (Copy *c = w->copies; n < w->n_copies && c->group + groups_left < w->groups; n++, c++)
        memcpy(in_shared(w, c->to, c->size, c->bytes), c->bytes, c->size);
    memmove(w->copies, w->copies + n, (w->n_copies -= n) * sizeof(Copy));
}

/* Up to the next barrier. Lanes that part at a branch take turns, lowest address first, until they meet again. */
static void advance(Warp *w) {
    u32 active = w->alive, held = 0;
    for (int at[32]; w->alive;) {
        Op *op = run->ops + w->pc;
        u32 mask = active;
        if (op->guard >= 0) {
            u32 set = 0;
            LANES set |= (u32)(w->reg[op->guard][l] & 1) << l;
            mask &= op->negated ? ~set : set;
        }
        int parted = active != w->alive, next = w->pc + 1;
        if (parted && (op->kind == WARP_WIDE || op->kind == BARRIER)) {
            held |= active;
            next = w->pc;
        } else {
            if (!run->budget--) FAIL("out of instructions; an endless loop?");
            run->executed[w->pc]++;
            if (op->kind == BARRIER && mask) {
                w->pc++;
                return;
            }
            if (op->kind == WARP_WIDE && mask && mask != ALL) FAIL("only the lanes %#x take part", mask);
            if (op->kind <= WARP_WIDE && mask) op->handler(w, w->reg, op, mask);
            if (op->kind == EXIT) w->alive &= ~mask;
            if (op->kind == BRANCH && mask == active) next = op->target;
            else if (op->kind == BRANCH && mask) parted = 1, run->divergences++;
        }
        if (!parted) {
            w->pc = next;
            active = w->alive;
            continue;
        }
        LANES if (active >> l & 1) at[l] = op->kind == BRANCH && mask >> l & 1 ? op->target : next;
        if (!w->alive) return;
        u32 ready = w->alive & ~held ?: w->alive;
        w->pc = 1 << 30, active = 0;
        LANES if (ready >> l & 1) w->pc = MIN(w->pc, at[l]);
        LANES if (w->alive >> l & 1 && at[l] == w->pc) active |= 1u << l;
        if (active == w->alive) held = 0;
        else if (held == w->alive) FAIL("lanes %#x wait here, and the others at another shuffle or barrier", active);
    }
}

/* The order in which n warps or blocks take their turns. */
static void arrange(u64 *turns, u64 n) {
    for (u64 i = 0; i < n; i++) {
        u64 j = run->order == RANDOM ? ((run->seed = run->seed * 6364136223846793005ull + 1) >> 33) % (i + 1) : i;
        turns[i] = turns[j], turns[j] = run->order == REVERSE ? n - 1 - i : i;
    }
}

static void run_block(Warp *warps) {
    u64 turns[32], x = run->grid[0], y = run->grid[1];
    memset(shared, ALL, run->shared_size);
    for (Warp *w = warps; w < warps + run->n_warps; w++) {
        w->pc = w->n_copies = w->groups = 0, w->alive = ALL;
        for (u64 k = 0; k < run->n_slots; k++) LANES w->reg[k][l] = run->initial[k];
        LANES {
            u64 special[] = {32 * w->index + l, l, w->index, block % x, block / x % y, block / x / y};
            for (int k = 0; k < 6; k++) w->reg[k][l] = special[k];
        }
    }
    while (warps->alive) {
        epoch++, arrange(turns, run->n_warps);
        for (u64 i = 0; i < run->n_warps; i++) advance(warps + turns[i]);
        for (Warp *w = warps; w < warps + run->n_warps; w++)
            if (!w->alive != !warps->alive || (w->alive && w->pc != warps->pc))
                w->pc--, FAIL("this warp and warp 0 do not meet at one barrier");
    }
}

int launch(Launch *launch) {
    run = launch;
    u64 n_blocks = run->grid[0] * run->grid[1] * run->grid[2], *blocks = calloc(n_blocks + 1, 8);
    Warp warps[32];
    for (int i = 0; i < run->n_warps; i++) {
        warps[i] = (Warp){.index = i, .reg = aligned_alloc(64, run->n_slots * 256)};
        warps[i].copies = malloc(MAX_COPIES * sizeof(Copy));
    }
    shared = malloc(run->shared_size + 1), uses = calloc(run->shared_size + 1, sizeof(Use));
    arrange(blocks, n_blocks);
    if (!setjmp(escape)) {
        for (u64 i = 0; i < n_blocks; i++) {
            block = blocks[i];
            run_block(warps);
        }
    }
    for (int i = 0; i < run->n_warps; i++) free(warps[i].reg), free(warps[i].copies);
    free(shared), free(uses), free(blocks);
    return *run->message;
}
