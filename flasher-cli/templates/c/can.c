#include "can.h"

#include <avr/io.h>
#include <util/atomic.h>

/* CAN_TIMING holds CANBT1 to CANBT3. */
#define PRESCALER ((CAN_TIMING >> 17) + 1)
#define QUANTA (4 + (CAN_TIMING >> 9 & 7) + (CAN_TIMING >> 4 & 7) + (CAN_TIMING >> 1 & 7))
#if BITRATE * PRESCALER * QUANTA < F_CPU - F_CPU / 1000 ||                                         \
    BITRATE * PRESCALER * QUANTA > F_CPU + F_CPU / 1000
#error "CAN_TIMING does not suit CLOCK and BITRATE"
#endif

/* Message objects 0 to 3 receive. */
enum { RECEIVERS = 4, SENDER = 4, MESSAGE_OBJECTS = 15 };
enum { RECEIVE = _BV(CONMOB1) | 8, TRANSMIT = _BV(CONMOB0) };

void can_start(void) {
    CANGCON = _BV(SWRES);
    for (uint8_t object = 0; object < MESSAGE_OBJECTS; object++) {
        CANPAGE = object << 4;
        CANSTMOB = 0;
        CANIDT = 0;
        CANIDM = 0;
        CANCDMOB = object < RECEIVERS ? RECEIVE : 0;
    }
    CANBT1 = (uint8_t)(CAN_TIMING >> 16);
    CANBT2 = (uint8_t)(CAN_TIMING >> 8);
    CANBT3 = (uint8_t)CAN_TIMING;
    CANIE2 = _BV(RECEIVERS) - 1;
    CANGIE = _BV(ENIT) | _BV(ENRX);
    CANGCON = _BV(ENASTB);
}

bool can_send(uint16_t id, const uint8_t *data, uint8_t length) {
    bool has_room = false;
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
        has_room = !(CANEN2 & _BV(SENDER));
        if (has_room) {
            CANPAGE = SENDER << 4;
            CANSTMOB = 0;
            CANIDT1 = id >> 3;
            CANIDT2 = id << 5;
            for (uint8_t i = 0; i < length; i++) {
                CANMSG = data[i];
            }
            CANCDMOB = TRANSMIT | length;
        }
    }
    return has_room;
}

static void read_frame(can_frame *frame) {
    uint8_t length = CANCDMOB & 0x0F;
    frame->extended = CANCDMOB & _BV(IDE);
    frame->remote = CANIDT4 & _BV(RTRTAG);
    frame->id = frame->extended ? CANIDT >> 3 : (uint16_t)(CANIDT >> 16) >> 5;
    frame->length = length < 8 ? length : 8;
    for (uint8_t i = 0; i < 8; i++) {
        frame->data[i] = CANMSG;
    }
}

bool can_take(can_frame *frame) {
    uint8_t page = CANPAGE;
    bool found = false;
    for (uint8_t object = 0; object < RECEIVERS && !found; object++) {
        CANPAGE = object << 4;
        found = CANSTMOB & _BV(RXOK);
        if (found) {
            read_frame(frame);
            CANSTMOB = 0;
            CANCDMOB = RECEIVE;
        }
    }
    CANPAGE = page;
    return found;
}
