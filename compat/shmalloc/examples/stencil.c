/* Heat spreading over a square plate, by Jacobi iteration with a halo exchange.
 *
 *     stencil [SIDE [STEPS]]
 *
 * Each PE owns a band of rows, and puts its edge rows into its neighbours' halos after each step.
 * PE 0 then repeats the work alone and compares. The source is plain OpenSHMEM, and what it prints
 * does not depend on the number of PEs. */
#include <shmem.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Symmetric, as every global is: the hottest cell of this PE's band. */
static double hottest;

/* The first row of a PE's band. Rows 0 and side + 1 are the plate's fixed border. */
static size_t first_row(size_t side, int pe) {
    return 1 + side * (size_t)pe / (size_t)shmem_n_pes();
}

static size_t rows_of(size_t side, int pe) {
    return first_row(side, pe + 1) - first_row(side, pe);
}

/* Fills rows of the plate, from row `first` on: a hot top edge over an uneven start. */
static void fill(double *grid, size_t first, size_t rows, size_t width) {
    for (size_t y = first; y < first + rows; y++)
        for (size_t x = 0; x < width; x++)
            *grid++ = y == 0 ? 100 : (double)((7 * x + 13 * y) % 32);
}

/* One step for the rows between two halos. */
static void relax(double *to, const double *from, size_t rows, size_t width) {
    for (size_t y = 1; y <= rows; y++)
        for (size_t at = y * width + 1; at < (y + 1) * width - 1; at++)
            to[at] = (from[at - width] + from[at + width] + from[at - 1] + from[at + 1]) / 4;
}

static void *needed(void *memory) {
    if (!memory) {
        fprintf(stderr, "stencil: out of memory\n");
        shmem_global_exit(1);
    }
    return memory;
}

/* Fetches every band, compares it with a serial run, and prints the result. */
static int report(const double *band, size_t side, long steps) {
    size_t width = side + 2, cells = width * width;
    double *serial[2], *whole = needed(malloc(cells * sizeof(double))), sum = 0, peak = 0;
    for (int i = 0; i < 2; i++) {
        serial[i] = needed(malloc(cells * sizeof(double)));
        fill(serial[i], 0, width, width);
    }
    for (long step = 0; step < steps; step++)
        relax(serial[(step + 1) % 2], serial[step % 2], side, width);

    fill(whole, 0, width, width);
    for (int pe = 0; pe < shmem_n_pes(); pe++) {
        shmem_double_get(whole + first_row(side, pe) * width, band + width, rows_of(side, pe) * width, pe);
        double theirs = shmem_double_g(&hottest, pe);
        peak = theirs > peak ? theirs : peak;
    }
    for (size_t at = 0; at < cells; at++)
        sum += whole[at];
    int same = memcmp(whole, serial[steps % 2], cells * sizeof(double)) == 0;
    printf("%zu x %zu after %ld steps: heat %.17g, hottest %.17g, %s the serial run\n", side, side, steps, sum,
           peak, same ? "equal to" : "DIFFERENT from");
    fflush(stdout);
    free(serial[0]);
    free(serial[1]);
    free(whole);
    return same;
}

int main(int argc, char **argv) {
    shmem_init();
    int me = shmem_my_pe(), pes = shmem_n_pes();
    long asked = argc > 1 ? atol(argv[1]) : 256, steps = argc > 2 ? atol(argv[2]) : 100;
    if (asked < pes || asked > 1000000 || steps < 0) {
        if (me == 0)
            fprintf(stderr, "usage: stencil [SIDE [STEPS]], with a SIDE from the number of PEs to 1000000\n");
        shmem_finalize();
        return 2;
    }

    /* All PEs ask for the same size, which is enough for the tallest band and its halos. */
    size_t side = (size_t)asked, width = side + 2, rows = rows_of(side, me);
    double *grid[2];
    for (int i = 0; i < 2; i++) {
        grid[i] = needed(shmem_malloc((side / (size_t)pes + 3) * width * sizeof(double)));
        fill(grid[i], first_row(side, me) - 1, rows + 2, width);
    }
    shmem_barrier_all();

    for (long step = 0; step < steps; step++) {
        double *next = grid[(step + 1) % 2];
        relax(next, grid[step % 2], rows, width);
        if (me > 0)
            shmem_double_put(next + (rows_of(side, me - 1) + 1) * width, next + width, width, me - 1);
        if (me < pes - 1)
            shmem_double_put(next, next + rows * width, width, me + 1);
        shmem_barrier_all();
    }

    const double *band = grid[steps % 2];
    for (size_t at = width; at < (rows + 1) * width; at++)
        hottest = band[at] > hottest ? band[at] : hottest;
    shmem_barrier_all();
    int good = me != 0 || report(band, side, steps);

    shmem_free(grid[0]);
    shmem_free(grid[1]);
    shmem_finalize();
    return !good;
}
