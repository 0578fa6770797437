/* The benchmark's application: the controller of an imaginary high-voltage supply. It exists to be
 * sent, as a large program of ordinary compiled code. Only node.c is ever exercised. */

#include <avr/io.h>
#include <avr/wdt.h>

#include "application.h"

int main(void) {
    MCUSR = 0;
#ifdef SECOND_RELEASE
    /* The small change. This file is linked first, so all that follows moves, and so does the
     * target of nearly every call. */
    DDRB |= _BV(PB4);
    PORTB |= _BV(PB4);
    supply.current_limit = 80e-6;
#endif
    node_start();
    for (;;) {
        wdt_reset();
        node_poll();
        if (supply.state != SUPPLY_OFF)
            supply_step();
    }
}
