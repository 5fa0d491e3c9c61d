#include "simd.h"

#ifdef SIMD_X86
#define LANES 4
#define TARGET __attribute__((target("avx2,fma")))
#define VARIANT simd_avx2
#define VARIANT_NAME "avx2"
#include "simd_variant.h"
#endif
