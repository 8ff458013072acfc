/* The whole filter, from its two exported parts. Call imu_step with every sample. */
#include <string.h>

#include "firmware.h"

void imu_init(imu_state *s)
{
    integrator_init(&s->integrator);
    kalman_init(&s->kalman);
}

int imu_step(imu_state *s, const float sample[9])
{
    const float *block = s->integrator.extra_block;
    float y[KALMAN_OBSERVED] = {0};
    int status = integrator_step(&s->integrator, sample, s->kalman.mean);

    if (status != INTEGRATOR_OK || !s->integrator.extra_is_full)
        return status;
    if (s->kalman.steps == 0) {
        float mean[KALMAN_STATES];
        memcpy(mean, s->kalman.mean, sizeof mean);
        memcpy(mean, s->integrator.extra_start, sizeof s->integrator.extra_start);
        kalman_init_at(&s->kalman, mean);
    }
    memcpy(y, s->integrator.extra_means, sizeof s->integrator.extra_means);
    return kalman_step(&s->kalman, y, block);
}
