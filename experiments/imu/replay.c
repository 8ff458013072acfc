/* Samples on stdin, orientations on stdout; on stderr the seconds that took, and the state's size. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "firmware.h"

int main(int argc, char **argv)
{
    static imu_state state;
    const size_t count = argc == 2 ? strtoul(argv[1], NULL, 10) : 0;
    float(*samples)[9] = malloc(count * sizeof *samples);
    float(*outputs)[4] = malloc(count * sizeof *outputs);
    clock_t start;

    if (!samples || !outputs || fread(samples, sizeof *samples, count, stdin) != count)
        return 1;
    imu_init(&state);
    start = clock();
    for (size_t k = 0; k < count; k++) {
        const int status = imu_step(&state, samples[k]);
        if (status) {
            fprintf(stderr, "sample %zu failed with status %d\n", k, status);
            return 1;
        }
        memcpy(outputs[k], state.integrator.mean, sizeof *outputs);
    }
    fprintf(stderr, "%g %zu\n", (double)(clock() - start) / CLOCKS_PER_SEC, sizeof state);
    return fwrite(outputs, sizeof *outputs, count, stdout) != count;
}
