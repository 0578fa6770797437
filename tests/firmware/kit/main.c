/* The application in which tests/tests/kits tries the C kit. main.rs is its twin, and
 * tests/tests/kits/application.rs says what both do. */
#include <avr/interrupt.h>
#include <avr/pgmspace.h>
#include <avr/power.h>
#include <avr/wdt.h>

#include "can.h"
#include "elmbflash.h"

enum { ORDER_ID = 0x123, REPORT_ID = 0x124, ECHO_ID = 0x125 };
enum { REFUSES, LOOP_MS, DRIVER_IS_FULL, WRITES_EEPROM, ORDER_SIZE };

static volatile uint8_t order[ORDER_SIZE];
static volatile bool must_report;
static uint8_t asked;

#ifdef ABOVE_64_KIB
/* These push all code, and any later constant, out of the lower 64 KiB. */
const uint8_t first_table[32000] PROGMEM = {1}, second_table[32000] PROGMEM = {2};
const uint8_t third_table[4000] PROGMEM = {3};
#endif

bool elmbflash_send(uint16_t id, const uint8_t *data, uint8_t length) {
    return !order[DRIVER_IS_FULL] && can_send(id, data, length);
}

bool elmbflash_may_stop(void) {
    asked++;
    return !order[REFUSES];
}

static void echo(const can_frame *frame) {
    uint32_t id = frame->id;
    uint8_t data[8] = {id,           id >> 8, id >> 16, id >> 24, frame->extended, frame->remote,
                       frame->length};
    for (uint8_t i = 0; i < frame->length && !frame->remote; i++) {
        data[7] += frame->data[i];
    }
    can_send(ECHO_ID, data, 8);
}

ISR(CANIT_vect) {
    can_frame frame;
    while (can_take(&frame)) {
        if (elmbflash_receive(frame.id, frame.extended || frame.remote, frame.data, frame.length)) {
            continue;
        }
        if (frame.id == ORDER_ID && frame.length >= ORDER_SIZE) {
            for (uint8_t i = 0; i < ORDER_SIZE; i++) {
                order[i] = frame.data[i];
            }
            must_report = true;
        } else {
            echo(&frame);
        }
    }
}

ISR(TIMER0_OVF_vect) {
    static uint8_t turn;
    turn++;
#if FLASHEND > 0xFFFF
    (void)pgm_read_byte_far((uint32_t)(turn & 1) << 16);
#endif
    if (order[WRITES_EEPROM] && !(EECR & _BV(EEWE))) {
        EEAR = 0x300;
        if (turn % 32 == 0) {
            __asm__ volatile("out 0x20, %0\n\tsbi 0x1F, 2\n\tsbi 0x1F, 1" : : "r"(turn));
        }
    }
}

int main(void) {
    clock_prescale_set(clock_div_2);
    TCCR1B = _BV(CS11);
    TCCR0A = _BV(CS01);
    TIMSK0 = _BV(TOIE0);
    uint8_t reset_cause = elmbflash_init();
    can_start();
    sei();
    for (uint16_t longest = 0;;) {
        wdt_reset();
        uint16_t began = TCNT1;
        elmbflash_poll();
        uint16_t pause = TCNT1 - began;
        longest = pause > longest ? pause : longest;

        if (must_report) {
            must_report = false;
            uint8_t report[5] = {longest, longest >> 8, asked, reset_cause, elmbflash_node_id()};
            while (!can_send(REPORT_ID, report, sizeof report)) {
            }
            longest = 0;
        }
        for (began = TCNT1; TCNT1 - began < 500U * order[LOOP_MS];) {
        }
    }
}
