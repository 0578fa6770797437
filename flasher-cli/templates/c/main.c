/* An application that can be updated over CAN, and does nothing else yet. */
#include <avr/interrupt.h>
#include <avr/wdt.h>

#include "can.h"
#include "elmbflash.h"

bool elmbflash_send(uint16_t id, const uint8_t *data, uint8_t length) {
    return can_send(id, data, length);
}

/* Make the outputs safe here, or return false to refuse the update. */
bool elmbflash_may_stop(void) { return true; }

ISR(CANIT_vect) {
    can_frame frame;
    while (can_take(&frame)) {
        if (!elmbflash_receive(frame.id, frame.extended || frame.remote, frame.data,
                               frame.length)) {
            /* The application's own frames arrive here. */
        }
    }
}

int main(void) {
    /* A hang then ends within a second, and the bootloader is in reach again. */
    wdt_enable(WDTO_1S);
    elmbflash_init();
    can_start();
    sei();
    for (;;) {
        wdt_reset();
        elmbflash_poll();
        /* The application's own work goes here. */
    }
}
