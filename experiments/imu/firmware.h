#ifndef FIRMWARE_H
#define FIRMWARE_H

#include "integrator.h"
#include "kalman.h"

/* After each step, integrator.mean is the orientation: scalar first, sensor to east-north-up. */
typedef struct {
    integrator_state integrator;
    kalman_state kalman;
} imu_state;

void imu_init(imu_state *s);

/* sample: the gyroscope in rad/s, the accelerometer in m/s^2, the magnetometer in microtesla.
   Returns 0, or the status code of the part that failed. */
int imu_step(imu_state *s, const float sample[9]);

#endif
