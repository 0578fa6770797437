/* An application that takes only the CRC and the jump from the C kit. It answers each frame on 123h
 * with both statuses, both values and the node-ID, and then jumps if the frame had data. */
#include <avr/interrupt.h>

#include "can.h"
#include "elmbflash.h"

enum { ORDER_ID = 0x123, REPORT_ID = 0x124 };
enum { NOTHING, REPORT, REPORT_AND_JUMP };

static volatile uint8_t order;

ISR(CANIT_vect) {
    can_frame frame;
    while (can_take(&frame)) {
        if (frame.id == ORDER_ID) {
            order = frame.length ? REPORT_AND_JUMP : REPORT;
        }
    }
}

int main(void) {
    can_start();
    sei();
    for (;;) {
        uint8_t taken = order;
        if (taken == NOTHING) {
            continue;
        }
        order = NOTHING;
        uint16_t crc = 0, result = 0;
        elmbflash_status stored = elmbflash_stored_crc(&crc), checked;
        do {
            checked = elmbflash_check_flash(&result);
        } while (checked == ELMBFLASH_BUSY);
        uint8_t report[] = {
            stored, checked, crc, crc >> 8, result, result >> 8, elmbflash_node_id()};
        can_send(REPORT_ID, report, sizeof report);
        if (taken == REPORT_AND_JUMP) {
            elmbflash_jump();
        }
    }
}
