#include "simd.h"

#ifdef SIMD_X86
#define LANES 8
#define TARGET __attribute__((target("avx512f,avx512dq,avx2,fma")))
#define VARIANT simd_avx512
#define VARIANT_NAME "avx512"
#include "simd_variant.h"
#endif
