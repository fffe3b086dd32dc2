/* A program whose malloc reads a file while it holds its lock. */
#include "probe.h"

static _Alignas(16) char arena[16 << 20];
static size_t used;
static atomic_flag lock;

void *malloc(size_t size) {
    if (atomic_flag_test_and_set(&lock)) __builtin_trap();
    scan_data();
    size_t *header = (size_t *)(arena + used);
    used += 16 + (size + 15) / 16 * 16;
    if (used > sizeof arena) __builtin_trap();
    *header = size;
    atomic_flag_clear(&lock);
    return header + 2;
}

void *calloc(size_t count, size_t size) { return malloc(count * size); }
void free(void *block) { (void)block; }

void *realloc(void *old, size_t size) {
    size_t kept = old ? ((size_t *)old)[-2] : 0;
    void *block = malloc(size);
    return kept ? memcpy(block, old, kept < size ? kept : size) : block;
}

SCENARIO(allocate) {
    for (int round = 0; round < 3; round++) KEEP(malloc(100));
}
