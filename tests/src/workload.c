/* Mixes the code that real firmware runs: sorting, floats, long division, text and checksums. */
#include <avr/pgmspace.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <util/crc16.h>

static int16_t samples[48];
static char text[48];
static volatile uint16_t checksum;

static int compare(const void *a, const void *b) {
    return *(const int16_t *)a - *(const int16_t *)b;
}

static void digest(const char *bytes) {
    for (; *bytes; bytes++) {
        checksum = _crc_xmodem_update(checksum, (uint8_t)*bytes);
    }
}

int main(void) {
    uint64_t state = 1;
    for (;;) {
        int32_t sum = 0;
        for (uint8_t i = 0; i < 48; i++) {
            state = state * 6364136223846793005U + 1;
            samples[i] = (int16_t)(state >> 40) / 4;
            sum += (int32_t)samples[i] * (int8_t)i;
        }
        qsort(samples, 48, sizeof *samples, compare);
        dtostrf(sqrt(fabs(sum)) * sin(samples[7] / 100.0) + exp(samples[24] / 9000.0), 8, 3, text);
        digest(text);
        snprintf_P(text, sizeof text, PSTR("%ld %x %lu"), sum / 7, samples[0],
                   (uint32_t)(state % 1000003));
        digest(text);
        for (uint16_t at = 0; at < 256; at++) {
            checksum = _crc16_update(checksum, pgm_read_byte_far(at));
        }
    }
}
