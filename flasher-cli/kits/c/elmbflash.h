/* Makes an AT90CAN application updatable over CAN with elmbflash.
 *
 * Compile elmbflash.c with the application, which keeps its own CAN driver. It reads these macros:
 *
 *   ELMBFLASH_NAME         The device name (object 1008h), as in -DELMBFLASH_NAME='"Pump"'. It has
 *                          1 to 32 characters, and must not contain "boot".
 *   ELMBFLASH_VERSION      The version (100Ah), likewise. If either has more than 4 characters,
 *                          the kit takes more flash.
 *   F_CPU                  The clock in Hz. The default is 4 MHz.
 *   ELMBFLASH_OWN_CANOPEN  Define it in place of the first two if the application has a CANopen
 *                          stack, and use only the last part of this file.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0 */
#ifndef ELMBFLASH_H
#define ELMBFLASH_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* ---- The application defines these. Only elmbflash_poll calls them. */

/* Sends or queues a data frame with an 11-bit identifier. It returns false if the driver has no
 * room, and the kit then offers the frame again. */
bool elmbflash_send(uint16_t id, const uint8_t *data, uint8_t length);

/* Is asked before the jump to the bootloader, which makes every pin an input. Make the outputs
 * safe and return true, and the main loop never runs again. Return false to refuse the update. */
bool elmbflash_may_stop(void);

/* ---- The application calls these. */

/* Call it once, before the others. It takes 20 ms. It clears MCUSR, and returns what that held:
 * the cause of the reset. */
uint8_t elmbflash_init(void);

/* Give it each received frame, or at least those on 000h and 600h + node-ID. It may be called from
 * an interrupt. It returns true if the frame was a request for the kit, and of no other use. */
bool elmbflash_receive(uint16_t id, bool extended_or_remote, const uint8_t *data, uint8_t length);

/* Call it in the main loop, once the CAN driver runs. It returns within 1 ms, unless it is told to
 * jump, or needs the EEPROM while a write is under way. */
void elmbflash_poll(void);

/* The node-ID from the EEPROM, where the bootloader finds it too. An NMT reset reads it again. This
 * is also there with ELMBFLASH_OWN_CANOPEN. */
uint8_t elmbflash_node_id(void);

/* ---- With ELMBFLASH_OWN_CANOPEN, for the application's own dictionary. */

typedef enum __attribute__((packed)) {
    ELMBFLASH_OK = 0,
    /* The check needs more calls. */
    ELMBFLASH_BUSY = 1,
    /* The image has no CRC: answer with SDO abort 06010000h. */
    ELMBFLASH_NO_CRC = 4,
    /* The image's length is impossible: answer with SDO abort 06060000h. */
    ELMBFLASH_BAD_LENGTH = 8
} elmbflash_status;

/* Object 3000h:3. It writes *crc only if it returns ELMBFLASH_OK. */
elmbflash_status elmbflash_stored_crc(uint16_t *crc);

/* Object 3000h:1. Each call checks one piece of the flash, in under 1 ms. After the last piece it
 * writes *result, which is 0 if the flash is good, and returns ELMBFLASH_OK. The next call begins
 * again. */
elmbflash_status elmbflash_check_flash(uint16_t *result);

/* Object 5E00h. Call it from the main loop, once the reply is with the CAN driver. It waits about
 * 0.1 s at most for the CAN controller to send what it has, and returns only if there is no
 * bootloader. To refuse an update, answer with SDO abort 08000022h instead. */
void elmbflash_jump(void);

#ifdef __cplusplus
}
#endif

#endif
