#include "common_tiles.h"

#include <string.h>

void tile_load(const double *matrix, int genes, int columns, size_t tile,
               double *tiled) {
    const size_t count = tile_genes(tile, genes);
    for (size_t k = 0; k < (size_t)columns; k++) {
        memcpy(tiled + k * TILE, matrix + k * (size_t)genes + tile * TILE,
               count * sizeof(double));
        memset(tiled + k * TILE + count, 0, (TILE - count) * sizeof(double));
    }
}

void tile_store(const double *tiled, int genes, int columns, size_t tile,
                double *matrix) {
    for (size_t k = 0; k < (size_t)columns; k++) {
        memcpy(matrix + k * (size_t)genes + tile * TILE, tiled + k * TILE,
               tile_genes(tile, genes) * sizeof(double));
    }
}
