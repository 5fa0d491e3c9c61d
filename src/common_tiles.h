/* The layout of genes x columns matrices in the bulk kernels: TILE genes at a
 * time, column after column, padded with zeros. A tile of the profiles stays in
 * the first-level cache while it is used. */
#ifndef URSM_COMMON_TILES_H
#define URSM_COMMON_TILES_H

#include <stddef.h>

#define TILE ((size_t)128)
#define MAX_TYPES 200

static inline size_t tile_count(int genes) {
    return ((size_t)genes + TILE - 1) / TILE;
}

/* How many genes of a tile are not padding. */
static inline size_t tile_genes(size_t tile, int genes) {
    const size_t left = (size_t)genes - tile * TILE;
    return left < TILE ? left : TILE;
}

/* Copy one tile of a matrix stored by column to `tiled`, and back. */
void tile_load(const double *matrix, int genes, int columns, size_t tile,
               double *tiled);
void tile_store(const double *tiled, int genes, int columns, size_t tile,
                double *matrix);

#endif
