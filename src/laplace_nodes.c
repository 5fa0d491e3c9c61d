#include "laplace_nodes.h"

#include <math.h>

#include "simd.h"

int grid_cover(node_grid *grid, const double *profile, int genes, int types) {
    const size_t count = (size_t)genes * (size_t)types;
    double low = 1e30;
    double high = 0.0;
    for (size_t i = 0; i < count; i++) {
        if (!(profile[i] > 0.0 && profile[i] < 1e30)) {
            return 0;
        }
        low = profile[i] < low ? profile[i] : low;
        high = profile[i] > high ? profile[i] : high;
    }
    if (count == 0) {
        return 0;
    }
    grid->first = (int)floor(log(low * genes) / NODE_STEP) - 1;
    const int last = (int)floor(log(high * genes) / NODE_STEP) + 2;
    grid->width = (last - grid->first + 1 + HYPERS + 7) / 8 * 8;
    if (grid->width > MAX_NODES) {
        return 0;
    }
    for (int n = 0; n < grid->width; n++) {
        grid->log_level[n] = (grid->first + n) * NODE_STEP;
        grid->level[n] = exp(grid->log_level[n]);
    }
    return 1;
}

void node_weights(const node_grid *grid, const double *profile, int count,
                  int genes, uint8_t *node, double *weight, double *slope) {
    simd()->node_weights(grid, profile, count, genes, node, weight, slope);
}
