/* Two lanes: SSE2 on x86-64, NEON on ARM, scalar code elsewhere. */
#include "simd.h"

#define LANES 2
#define TARGET
#define VARIANT simd_baseline
#define VARIANT_NAME "baseline"
#include "simd_variant.h"
