/* Measures the output, regulates it, and keeps a list of events. */

#include <avr/io.h>
#include <avr/pgmspace.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "application.h"

#define PERIOD 0.01
#define KELVIN 273.15

enum channel { VOLTAGE, CURRENT, THERMISTOR };

struct event {
    struct event *earlier;
    time_t time;
    double voltage;
    char text[];
};

struct supply supply = {.slope = 50, .current_limit = 100e-6, .calibration = {0, 2500}};

static struct event *latest;

static void note(PGM_P text) {
    struct event *event = malloc(sizeof *event + strlen_P(text) + 1);
    if (!event)
        return;
    *event = (struct event){latest, time(NULL), supply.voltage};
    strcpy_P(event->text, text);
    latest = event;
}

void supply_print_events(FILE *out) {
    while (latest) {
        struct event *event = latest;
        char stamp[24];
        strftime(stamp, sizeof stamp, "%F %T", localtime(&event->time));
        fprintf_P(out, PSTR("%s %7.1f V %s\n"), stamp, event->voltage, event->text);
        latest = event->earlier;
        free(event);
    }
}

/* A fraction of the reference: the mean of ten conversions without their extremes. */
static double convert(enum channel channel) {
    uint16_t sum = 0, lowest = UINT16_MAX, highest = 0;
    ADMUX = _BV(REFS0) | channel;
    for (uint8_t i = 0; i < 10; i++) {
        ADCSRA = _BV(ADEN) | _BV(ADSC) | _BV(ADPS2) | _BV(ADPS0);
        loop_until_bit_is_clear(ADCSRA, ADSC);
        uint16_t sample = ADC;
        sum += sample;
        if (sample < lowest)
            lowest = sample;
        if (sample > highest)
            highest = sample;
    }
    return ldexp(sum - lowest - highest, -13);
}

/* Steinhart and Hart's equation. */
static double temperature(double fraction) {
    double logarithm = log(10e3 * fraction / (1 - fraction));
    return 1 / (1.129e-3 + 2.341e-4 * logarithm + 8.767e-8 * pow(logarithm, 3)) - KELVIN;
}

/* Magnus's formula. */
double supply_dew_point(double humidity) {
    double gamma = log(humidity / 100) + 17.62 * supply.temperature / (243.12 + supply.temperature);
    return 243.12 * gamma / (17.62 - gamma);
}

/* A Kalman filter on the voltage and its rate of change. */
static double smooth(double measured) {
    static double level, rate, covariance[3] = {1e4, 0, 1e2};
    level += rate * PERIOD;
    covariance[0] += PERIOD * (2 * covariance[1] + PERIOD * covariance[2]) + 1e-3;
    covariance[1] += PERIOD * covariance[2];
    covariance[2] += 0.5;

    double surprise = measured - level, spread = covariance[0] + 0.25;
    double level_gain = covariance[0] / spread, rate_gain = covariance[1] / spread;
    level += level_gain * surprise;
    rate += rate_gain * surprise;
    covariance[2] -= rate_gain * covariance[1];
    covariance[1] *= 1 - level_gain;
    covariance[0] *= 1 - level_gain;
    return level;
}

/* The duty cycle, from a PID controller with dither. */
static uint16_t regulate(double wanted) {
    static double integral, previous;
    double error = wanted - supply.voltage;
    double drive = 0.08 * error + integral - 0.002 * (supply.voltage - previous) / PERIOD;
    double limited = fmin(fmax(drive, 0), 900);
    integral += 1.5 * error * PERIOD + 0.1 * (limited - drive);
    previous = supply.voltage;
    return floor(limited + (double)random() / RANDOM_MAX);
}

void supply_step(void) {
    static double ramp;
    static uint8_t overloads;

    supply.temperature = temperature(convert(THERMISTOR));
    double drift = 1 + 25e-6 * (supply.temperature - 20);
    supply.voltage = smooth(polynomial(supply.calibration, convert(VOLTAGE)) / drift);
    supply.current = convert(CURRENT) * 250e-6 - supply.voltage / 200e6;
    supply.charge += (long long _Accum)supply.current * (long long _Accum)PERIOD;
    supply.history[supply.steps++ % SAMPLES] = supply.voltage;

    overloads = supply.current > supply.current_limit ? overloads + 1 : 0;
    if (supply.state != SUPPLY_TRIPPED && (overloads > 5 || supply.temperature > 70)) {
        supply.state = SUPPLY_TRIPPED;
        note(overloads > 5 ? PSTR("tripped: too much current") : PSTR("tripped: too hot"));
    }
    if (supply.state == SUPPLY_RAMPING) {
        double remaining = supply.target - ramp;
        ramp += copysign(fmin(fabs(remaining), supply.slope * PERIOD), remaining);
        if (fabs(supply.voltage - supply.target) < 0.5) {
            supply.state = SUPPLY_STEADY;
            note(PSTR("the ramp has ended"));
        }
    } else if (supply.state == SUPPLY_TRIPPED) {
        ramp = 0;
    }
    OCR3A = regulate(ramp);
}
