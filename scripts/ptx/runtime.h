/* What the handlers of single instructions work with: warps, checked memory, and a few bit operations. */
#include <math.h>
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long long u64;
typedef unsigned __int128 u128;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef __int128 s128;

enum { PLAIN, WARP_WIDE, BARRIER, BRANCH, EXIT };
enum { FORWARD, REVERSE, RANDOM };
enum { ALL = -1, MAX_COPIES = 1 << 14, MESSAGE_SIZE = 256 };

typedef struct Warp Warp;
typedef struct Op Op;
typedef void Handler(Warp *w, u64 (*reg)[32], const Op *op, u32 mask);

struct Op {
    Handler *handler;
    s64 kind, guard, negated, target, slot[MAX_OPERANDS];
};
typedef struct { u64 host, start, size; } Tensor;
typedef struct { u64 to, group; int size; u8 bytes[16]; } Copy;
typedef struct { u64 epoch; u32 readers, writers; } Use; /* of a shared byte, since the last barrier */

struct Warp {
    u64 (*reg)[32], groups;
    int index, pc, n_copies;
    u32 alive;
    Copy *copies;
};

typedef struct { /* launching.py fills it in, in this order */
    Op *ops;
    u64 *initial, *executed;
    Tensor *tensors;
    char *message;
    u64 n_slots, n_tensors, n_warps, shared_size, grid[3], order, seed, budget, failed_pc, divergences;
} Launch;

extern Launch *run;
extern u64 block;
extern jmp_buf escape;

#define R(k) r##k[l] /* operand k in lane l */
#define LANES for (int l = 0; l < 32; l++)
#define ACTIVE LANES if (mask >> l & 1)
#define LANEWISE(...) ACTIVE { __VA_ARGS__; }
#define CAST(from, to, value) ((union { from a; to b; }){.a = (value)}).b
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define FAIL(text, ...)                                                                             \
    (snprintf(run->message, MESSAGE_SIZE, "block %llu, warp %d: " text, block, w->index, ##__VA_ARGS__), \
     run->failed_pc = w->pc, longjmp(escape, 1))

/* These check an access, and return where it goes. `written` holds the bytes of a store. */
u8 *in_global(Warp *w, u64 address, int size, const void *written);
u8 *in_shared(Warp *w, u32 at, int size, const void *written);
u8 *in_shared_atomically(Warp *w, u32 at, int size);

void start_copy(Warp *w, u64 to, u64 from, int size, int present);
void finish_copies(Warp *w, u64 groups_left);

static inline u32 permute(u64 bytes, u32 selector) {
    u32 result = 0;
    for (int i = 0; i < 4; i++, selector >>= 4) {
        u32 byte = bytes >> 8 * (selector & 7) & 255;
        result |= (selector & 8 ? (byte >> 7) * 255 : byte) << 8 * i;
    }
    return result;
}

static inline u16 to_bf16(float value) {
    u32 bits = CAST(float, u32, value);
    return value != value ? 0x7FFF : (bits + 0x7FFF + (bits >> 16 & 1)) >> 16;
}
