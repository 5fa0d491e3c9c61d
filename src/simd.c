#include "simd.h"

static const simd_kernels *selected = &simd_baseline;

int simd_variants(const simd_kernels *variants[MAX_VARIANTS]) {
    int count = 0;
    variants[count++] = &simd_baseline;
#ifdef SIMD_X86
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        variants[count++] = &simd_avx2;
        if (__builtin_cpu_supports("avx512f") &&
            __builtin_cpu_supports("avx512dq")) {
            variants[count++] = &simd_avx512;
        }
    }
#endif
    return count;
}

void simd_select(const simd_kernels *variant) {
    const simd_kernels *variants[MAX_VARIANTS];
    const int count = simd_variants(variants);
    selected = variant != NULL ? variant : variants[count - 1];
}

const simd_kernels *simd(void) {
    return selected;
}
