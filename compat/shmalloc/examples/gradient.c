/* A conjugate-gradient solver for Poisson's equation on a square grid, of which each PE has some rows.
 *
 *     oshcc -O2 gradient.c -o gradient && oshrun -np 4 ./gradient [SIDE]
 *
 * It makes its right-hand side from a known solution, and compares its own with that. */
#include <shmem.h>
#include <stdio.h>
#include <stdlib.h>

static long sync_array[SHMEM_REDUCE_SYNC_SIZE];
static int me, pes, side, first, rows;

static int first_row(int pe) { return side * pe / pes; }

static double known(int index) { return 1.0 + (first * side + index) % 17; }

static double dot(const double *a, const double *b) {
    static double own, total, work[1 + SHMEM_REDUCE_MIN_WRKDATA_SIZE];
    own = 0;
    for (int i = 0; i < rows * side; i++)
        own += a[i] * b[i];
    shmem_barrier_all();
    shmem_double_sum_to_all(&total, &own, 1, 0, 0, pes, work, sync_array);
    return total;
}

/* `in` is symmetric, with a spare row before and after it for the neighbours' edges. */
static void multiply(double *out, double *in) {
    shmem_barrier_all();
    if (me > 0)
        shmem_double_get(in - side, in + (first - first_row(me - 1) - 1) * side, side, me - 1);
    if (me < pes - 1)
        shmem_double_get(in + rows * side, in, side, me + 1);
    for (int i = 0; i < rows * side; i++) {
        double left = i % side > 0 ? in[i - 1] : 0, right = i % side < side - 1 ? in[i + 1] : 0;
        out[i] = 4 * in[i] - left - right - in[i - side] - in[i + side];
    }
    shmem_barrier_all();
}

int main(int argc, char **argv) {
    for (int i = 0; i < SHMEM_REDUCE_SYNC_SIZE; i++)
        sync_array[i] = SHMEM_SYNC_VALUE;
    shmem_init();
    me = shmem_my_pe(), pes = shmem_n_pes(), side = argc > 1 ? atoi(argv[1]) : 200;
    size_t room = side >= pes && side <= 10000 ? (size_t)(side / pes + 3) * side : 0;
    double *memory = shmem_calloc(4 * room, sizeof *memory);
    if (!memory) {
        fprintf(stderr, "gradient: give a side of at least %d that fits the symmetric heap\n", pes);
        shmem_global_exit(1);
    }
    first = first_row(me), rows = first_row(me + 1) - first;
    double *direction = memory + side, *solution = memory + room, *residual = solution + room;
    double *product = residual + room;
    int count = rows * side;

    for (int i = 0; i < count; i++)
        direction[i] = known(i);
    multiply(residual, direction);
    for (int i = 0; i < count; i++)
        direction[i] = residual[i];
    double square = dot(residual, residual), goal = square * 1e-24;
    for (int step = 0; square > goal && step < 10 * side; step++) {
        multiply(product, direction);
        double length = square / dot(direction, product), before = square;
        for (int i = 0; i < count; i++)
            solution[i] += length * direction[i], residual[i] -= length * product[i];
        square = dot(residual, residual);
        for (int i = 0; i < count; i++)
            direction[i] = residual[i] + square / before * direction[i];
    }

    for (int i = 0; i < count; i++)
        residual[i] = solution[i] - known(i);
    double norm = dot(solution, solution), error = dot(residual, residual);
    if (me == 0)
        printf("result: a solution of squared norm %.1f, %s\n", norm, error < 1e-12 ? "as known" : "but wrong");
    fflush(stdout);
    shmem_finalize();
    return 0;
}
