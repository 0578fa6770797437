/* Fits, statistics and spectra. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "application.h"

double polynomial(const double coefficients[TERMS], double x) {
    double sum = 0;
    for (uint8_t term = TERMS; term-- > 0;)
        sum = sum * x + coefficients[term];
    return sum;
}

/* Gaussian elimination with partial pivoting. */
static int solve(double rows[TERMS][TERMS + 1], double solution[TERMS]) {
    for (uint8_t column = 0; column < TERMS; column++) {
        uint8_t pivot = column;
        for (uint8_t row = column + 1; row < TERMS; row++)
            if (fabs(rows[row][column]) > fabs(rows[pivot][column]))
                pivot = row;
        if (fabs(rows[pivot][column]) < 1e-12)
            return -1;
        double spare[TERMS + 1];
        memcpy(spare, rows[pivot], sizeof spare);
        memmove(rows[pivot], rows[column], sizeof spare);
        memcpy(rows[column], spare, sizeof spare);
        for (uint8_t row = column + 1; row < TERMS; row++) {
            double factor = rows[row][column] / spare[column];
            for (uint8_t i = column; i <= TERMS; i++)
                rows[row][i] -= factor * spare[i];
        }
    }
    for (uint8_t row = TERMS; row-- > 0;) {
        double rest = rows[row][TERMS];
        for (uint8_t i = row + 1; i < TERMS; i++)
            rest -= rows[row][i] * solution[i];
        solution[row] = rest / rows[row][row];
    }
    return 0;
}

int fit_polynomial(const double *x, const double *y, uint8_t count, double coefficients[TERMS]) {
    double normal[TERMS][TERMS + 1] = {{0}};
    for (uint8_t point = 0; point < count; point++) {
        for (uint8_t row = 0; row < TERMS; row++) {
            for (uint8_t column = 0; column < TERMS; column++)
                normal[row][column] += __builtin_powi(x[point], row + column);
            normal[row][TERMS] += y[point] * __builtin_powi(x[point], row);
        }
    }
    return solve(normal, coefficients);
}

/* Gauss and Newton's method, for amplitude * exp(-t / lifetime). */
int fit_decay(const double *y, uint8_t count, double *amplitude, double *lifetime) {
    double height = y[0], rate = log(y[0] / y[count - 1]) / (count - 1);
    for (uint8_t pass = 0; pass < 20 && isfinite(rate); pass++) {
        double hh = 0, hr = 0, rr = 0, height_pull = 0, rate_pull = 0;
        for (uint8_t t = 0; t < count; t++) {
            double by_height = exp(-rate * t), by_rate = -height * t * by_height;
            double residual = y[t] - height * by_height;
            hh += square(by_height);
            hr += by_height * by_rate;
            rr += square(by_rate);
            height_pull += by_height * residual;
            rate_pull += by_rate * residual;
        }
        double determinant = hh * rr - square(hr);
        double change = (hh * rate_pull - hr * height_pull) / determinant;
        height += (rr * height_pull - hr * rate_pull) / determinant;
        rate += change;
        if (fabs(change) < 1e-5 * fabs(rate)) {
            *amplitude = height;
            *lifetime = 1 / rate;
            return 0;
        }
    }
    return -1;
}

static int compare(const void *left, const void *right) {
    double difference = *(const double *)left - *(const double *)right;
    return (difference > 0) - (difference < 0);
}

void summarise(const double samples[SAMPLES], struct summary *summary) {
    double sorted[SAMPLES], sum = 0, second = 0, third = 0, fourth = 0, moment = 0;
    memcpy(sorted, samples, sizeof sorted);
    qsort(sorted, SAMPLES, sizeof *sorted, compare);
    summary->median = (sorted[SAMPLES / 2 - 1] + sorted[SAMPLES / 2]) / 2;
    for (uint8_t i = 0; i < SAMPLES; i++)
        sum += sorted[i];
    summary->mean = sum / SAMPLES;
    for (uint8_t i = 0; i < SAMPLES; i++) {
        double offset = samples[i] - summary->mean, squared = square(offset);
        second += squared;
        third += squared * offset;
        fourth += square(squared);
        moment += offset * (i - (SAMPLES - 1) / 2.0);
    }
    summary->deviation = sqrt(second / (SAMPLES - 1));
    summary->skewness = sqrt(SAMPLES) * third / pow(second, 1.5);
    summary->kurtosis = SAMPLES * fourth / square(second) - 3;
    summary->trend = 12 * moment / (SAMPLES * (square(SAMPLES) - 1));
}

double allan_deviation(const double samples[SAMPLES], uint8_t span) {
    double sum = 0;
    uint8_t pairs = 0;
    for (const double *first = samples; first + 2 * span <= samples + SAMPLES; first++, pairs++) {
        double step = 0;
        for (uint8_t i = 0; i < span; i++)
            step += first[span + i] - first[i];
        sum += square(step / span);
    }
    return sqrt(sum / (2 * pairs));
}

/* A radix-2 FFT under a Blackman window. */
void spectrum(const double samples[SAMPLES], double decibels[SAMPLES / 2]) {
    double real[SAMPLES], imaginary[SAMPLES] = {0};
    for (uint8_t i = 0; i < SAMPLES; i++) {
        uint8_t reversed = 0;
        for (uint8_t bit = 1; bit < SAMPLES; bit <<= 1)
            reversed = reversed << 1 | !!(i & bit);
        double angle = 2 * M_PI * i / (SAMPLES - 1);
        real[reversed] = samples[i] * (0.42 - 0.5 * cos(angle) + 0.08 * cos(2 * angle));
    }
    for (uint8_t half = 1; half < SAMPLES; half <<= 1) {
        for (uint8_t k = 0; k < half; k++) {
            double cosine = cos(M_PI * k / half), sine = -sin(M_PI * k / half);
            for (uint8_t even = k; even < SAMPLES; even += 2 * half) {
                uint8_t odd = even + half;
                double x = cosine * real[odd] - sine * imaginary[odd];
                double y = sine * real[odd] + cosine * imaginary[odd];
                real[odd] = real[even] - x;
                imaginary[odd] = imaginary[even] - y;
                real[even] += x;
                imaginary[even] += y;
            }
        }
    }
    for (uint8_t bin = 0; bin < SAMPLES / 2; bin++)
        decibels[bin] = 20 * log10(hypot(real[bin], imaginary[bin]) / (0.21 * SAMPLES));
}

/* A natural cubic spline through points in ascending order. */
double interpolate(const double *x, const double *y, uint8_t count, double at) {
    double bend[count], partial[count];
    bend[0] = partial[0] = bend[count - 1] = 0;
    for (uint8_t i = 1; i < count - 1; i++) {
        double before = x[i] - x[i - 1], after = x[i + 1] - x[i];
        double share = before / (before + after), pivot = share * bend[i - 1] + 2;
        double kink = (y[i + 1] - y[i]) / after - (y[i] - y[i - 1]) / before;
        bend[i] = (share - 1) / pivot;
        partial[i] = (6 * kink / (before + after) - share * partial[i - 1]) / pivot;
    }
    for (uint8_t i = count - 1; i-- > 0;)
        bend[i] = bend[i] * bend[i + 1] + partial[i];

    uint8_t left = 0;
    while (left < count - 2 && x[left + 1] < at)
        left++;
    double width = x[left + 1] - x[left], b = (at - x[left]) / width, a = 1 - b;
    double curve = (a * a - 1) * a * bend[left] + (b * b - 1) * b * bend[left + 1];
    return a * y[left] + b * y[left + 1] + curve * square(width) / 6;
}

/* Two RC stages into a resistive load. */
void filter_response(double frequency, double load, double *gain, double *phase) {
    _Complex double capacitor = 2i * M_PI * frequency * 4.7e-9, transfer = 1, impedance = load;
    for (uint8_t stage = 0; stage < 2; stage++) {
        impedance = 1 / (1 / impedance + capacitor);
        transfer *= impedance / (impedance + 100e3);
        impedance += 100e3;
    }
    *gain = hypot(__real__ transfer, __imag__ transfer);
    *phase = atan2(__imag__ transfer, __real__ transfer) * 180 / M_PI;
}
