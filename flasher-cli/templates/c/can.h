/* A minimal driver for the AT90CAN's CAN controller. It receives every frame. */
#ifndef CAN_H
#define CAN_H

#include <stdbool.h>
#include <stdint.h>

typedef struct {
    uint32_t id;
    bool extended, remote;
    uint8_t length;
    uint8_t data[8];
} can_frame;

/* Joins the bus, and enables the CAN interrupt. */
void can_start(void);

/* Starts to send a data frame with an 11-bit identifier, unless the one before has not left yet. */
bool can_send(uint16_t id, const uint8_t *data, uint8_t length);

/* Takes a received frame. Call it from the CAN interrupt until it returns false. */
bool can_take(can_frame *frame);

#endif
