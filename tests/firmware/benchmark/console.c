/* Text commands, for a terminal at the other end of object 2000h. */

#include <avr/pgmspace.h>
#include <ctype.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "application.h"

#define POINTS 8

static char output[256];
static uint8_t written, fetched;
static double readings[POINTS], references[POINTS];
static uint8_t points;

static int queue(char character, FILE *stream) {
    (void)stream;
    output[written++] = character;
    return 0;
}

static FILE terminal = FDEV_SETUP_STREAM(queue, NULL, _FDEV_SETUP_WRITE);

#define say(format, ...) fprintf_P(&terminal, PSTR(format "\n"), ##__VA_ARGS__)

static void ramp(const char *arguments) {
    double target, slope = supply.slope;
    if (sscanf_P(arguments, PSTR("%lf %lf"), &target, &slope) < 1 || target < 0 || target > 2500) {
        say("usage: ramp VOLTS [VOLTS_A_SECOND], up to 2500 V");
        return;
    }
    supply.target = target;
    supply.slope = slope;
    supply.state = SUPPLY_RAMPING;
    say("there in %ld s", lround(ceil(fabs(target - supply.voltage) / slope)));
}

static void status(const char *arguments) {
    char current[12];
    dtostre(supply.current, current, 3, DTOSTR_UPPERCASE);
    say("%.1f V, %s A, %.1f C", supply.voltage, current, supply.temperature);
    if (*arguments)
        say("dew point %.1f C", supply_dew_point(strtod(arguments, NULL)));
    uint32_t seconds = supply.steps / 100;
    ldiv_t minutes = ldiv(seconds / 60, 60);
    say("on for %ld h %02ld min", minutes.quot, minutes.rem);
    long long _Accum average = supply.charge / (long long _Accum)seconds;
    say("%g C in all, %g A on average", (double)supply.charge, (double)average);
    supply_print_events(&terminal);
}

static void calibrate(const char *arguments) {
    char *rest;
    double reading = strtod(arguments, &rest);
    if (rest != arguments && points < POINTS) {
        readings[points] = reading;
        references[points++] = strtod(rest, NULL);
        return;
    }
    if (points < TERMS || fit_polynomial(readings, references, points, supply.calibration)) {
        say("give at least %d different points: calibrate READING VOLTS", TERMS);
        return;
    }
    double worst = 0;
    for (double at = readings[0]; at < readings[points - 1]; at += 1.0 / 64) {
        double spline = interpolate(readings, references, points, at);
        worst = fmax(worst, fabs(spline - polynomial(supply.calibration, at)));
    }
    say("fitted %u points to within %.2f V", points, worst);
    points = 0;
}

static void noise(const char *arguments) {
    struct summary summary;
    summarise(supply.history, &summary);
    say("mean %.2f, median %.2f, trend %+.2e", summary.mean, summary.median, summary.trend);
    say("sigma %.3f, skew %.2f, kurtosis %.2f", summary.deviation, summary.skewness,
        summary.kurtosis);
    for (unsigned long span = strtoul(arguments, NULL, 0); span && span < SAMPLES / 2; span *= 2)
        say("Allan deviation over %lu: %.3g", span, allan_deviation(supply.history, span));
}

static void ripple(const char *arguments) {
    double decibels[SAMPLES / 2], gain, phase;
    spectrum(supply.history, decibels);
    uint8_t peak = 3;
    for (uint8_t bin = peak; bin < SAMPLES / 2 - 1; bin++)
        if (decibels[bin] > decibels[peak])
            peak = bin;
    const double *around = decibels + peak;
    double shift = (around[-1] - around[1]) / (2 * (around[-1] - 2 * around[0] + around[1]));
    double frequency = (peak + shift) * 100 / SAMPLES;
    filter_response(frequency, 1e6 * strtol(arguments, NULL, 10), &gain, &phase);
    say("%.1f dBV at %.1f Hz; the filter passes %.3f at %.0f degrees", *around, frequency, gain,
        phase);
}

static void discharge(const char *arguments) {
    double amplitude, lifetime;
    if (fit_decay(supply.history, SAMPLES, &amplitude, &lifetime))
        say("the voltage does not decay");
    else
        say("safe after %.1f s", lifetime / 100 * log(amplitude / fmax(atof(arguments), 50)));
}

static void date(const char *arguments) {
    struct tm set = {0};
    if (sscanf_P(arguments, PSTR("%d-%hhd-%hhd %hhd:%hhd"), &set.tm_year, &set.tm_mon, &set.tm_mday,
                 &set.tm_hour, &set.tm_min) == 5) {
        set.tm_year -= 1900;
        set.tm_mon--;
        set_system_time(mktime(&set));
    }
    time_t now = time(NULL);
    say("%s, week %d", ctime(&now), iso_week_date(gmtime(&now)->tm_year + 1900, set.tm_yday)->week);
}

static const __flash struct {
    char name[10];
    void (*run)(const char *arguments);
} commands[] = {
    {"calibrate", calibrate}, {"date", date},     {"discharge", discharge}, {"noise", noise},
    {"ramp", ramp},           {"ripple", ripple}, {"status", status},
};

void console_put(char character) {
    static char line[48];
    static uint8_t length;
    if (character != '\n') {
        if (isprint(character) && length < sizeof line - 1)
            line[length++] = character;
        return;
    }
    line[length] = '\0';
    length = 0;
    char *arguments = line, *name = strsep_P(&arguments, PSTR(" "));
    for (uint8_t i = 0; i < sizeof commands / sizeof *commands; i++) {
        if (strcasecmp_P(name, (PGM_P)commands[i].name) == 0) {
            commands[i].run(arguments ? arguments : "");
            return;
        }
    }
    say("there is no command \"%s\"", name);
}

char console_get(void) { return fetched == written ? '\0' : output[fetched++]; }
