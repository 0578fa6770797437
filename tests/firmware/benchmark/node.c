/* A CANopen node that answers as NIKHEF's applications do, with the console at 2000h. */

#include <avr/eeprom.h>
#include <avr/io.h>
#include <avr/pgmspace.h>
#include <avr/wdt.h>
#include <string.h>
#include <util/crc16.h>

#include "application.h"

#define BOOT_START (FLASHEND + 1UL - 8192)
#define OBJECT(index, sub) ((uint32_t)(index) << 8 | (sub))
#define NO_CRC 0x06010000
#define NO_OBJECT 0x06020000

#if FLASHEND > 0xFFFF
#define flash_byte(address) pgm_read_byte_far(address)
#else
#define flash_byte(address) pgm_read_byte((uint16_t)(address))
#endif

enum mailbox { NMT, SDO, SENDER, MAILBOXES = 15 };

static uint8_t node;

static void select(uint8_t mailbox, uint16_t id) {
    CANPAGE = mailbox << 4;
    CANSTMOB = 0;
    CANIDT4 = 0;
    CANIDT3 = 0;
    CANIDT2 = id << 5;
    CANIDT1 = id >> 3;
}

static void listen(uint8_t mailbox, uint16_t id) {
    select(mailbox, id);
    CANIDM4 = _BV(RTRMSK) | _BV(IDEMSK);
    CANIDM3 = 0;
    CANIDM2 = 0xE0;
    CANIDM1 = 0xFF;
    CANCDMOB = _BV(CONMOB1) | 8;
}

static uint8_t receive(uint8_t mailbox, uint16_t id, uint8_t data[8]) {
    CANPAGE = mailbox << 4;
    if (!(CANSTMOB & _BV(RXOK)))
        return 0;
    uint8_t length = CANCDMOB & 0x0F;
    for (uint8_t i = 0; i < 8; i++)
        data[i] = CANMSG;
    listen(mailbox, id);
    return length;
}

static void send(uint16_t id, const uint8_t *data, uint8_t length) {
    select(SENDER, id);
    for (uint8_t i = 0; i < length; i++)
        CANMSG = data[i];
    CANCDMOB = _BV(CONMOB0) | length;
    while (CANEN2 & _BV(SENDER))
        wdt_reset();
}

void node_start(void) {
    node = eeprom_read_byte((const uint8_t *)0x107);
    if (node < 1 || node > 127)
        node = 31;
    CANGCON = _BV(SWRES);
    for (uint8_t mailbox = 0; mailbox < MAILBOXES; mailbox++) {
        select(mailbox, 0);
        CANCDMOB = 0;
    }
    /* The bootloader's bit timing, so that one build suits every clock. */
    CANBT1 = flash_byte(BOOT_START + 2);
    CANBT2 = flash_byte(BOOT_START + 3);
    CANBT3 = flash_byte(BOOT_START + 4);
    CANGCON = _BV(ENASTB);
    listen(NMT, 0);
    listen(SDO, 0x600 + node);
    send(0x700 + node, (const uint8_t[]){0}, 1);
}

/* 0 if the application has no CRC. */
static uint32_t sealed_length(void) {
    uint32_t high = flash_byte(BOOT_START - 3);
    uint16_t low = flash_byte(BOOT_START - 2) | flash_byte(BOOT_START - 1) << 8;
    return high > 1 ? 0 : high << 16 | low;
}

static uint16_t check_flash(uint32_t length) {
    uint16_t crc = 0xFFFF;
    for (uint32_t address = 0; address < length; address++) {
        crc = _crc_xmodem_update(crc, flash_byte(address));
        wdt_reset();
    }
    return crc;
}

/* The value's size, or 0 with an abort code in its place. */
static uint8_t read_object(uint32_t object, uint32_t *value) {
    uint32_t length = sealed_length();
    switch (object) {
    case OBJECT(0x1000, 0):
    case OBJECT(0x1018, 1):
        *value = 0;
        return 4;
    case OBJECT(0x1001, 0):
        *value = supply.state == SUPPLY_TRIPPED;
        return 1;
    case OBJECT(0x1008, 0):
        memcpy_P(value, PSTR("Bnch"), 4);
        return 4;
    case OBJECT(0x100A, 0):
        memcpy_P(value, PSTR("BM10"), 4);
        return 4;
    case OBJECT(0x2000, 0):
        *value = (uint8_t)console_get();
        return 1;
    case OBJECT(0x3000, 1):
        *value = length ? check_flash(length) : NO_CRC;
        return length ? 2 : 0;
    case OBJECT(0x3000, 3):
        *value = length ? (uint16_t)flash_byte(length - 2) << 8 | flash_byte(length - 1) : NO_CRC;
        return length ? 2 : 0;
    case OBJECT(0x3100, 0):
        *value = eeprom_read_dword((const uint32_t *)0x100);
        return 4;
    default:
        *value = NO_OBJECT;
        return 0;
    }
}

static void serve(uint8_t frame[8]) {
    uint32_t object = OBJECT(frame[1] | (uint16_t)frame[2] << 8, frame[3]), value = 0;
    uint8_t is_write = frame[0] >> 5 == 1, leaves = is_write && object == OBJECT(0x5E00, 0);
    if (frame[0] == 0x80)
        return;
    if (frame[0] == 0x40) {
        uint8_t size = read_object(object, &value);
        frame[0] = size ? 0x43 | (4 - size) << 2 : 0x80;
    } else if (is_write && object == OBJECT(0x2000, 0)) {
        console_put(frame[4]);
        frame[0] = 0x60;
    } else if (leaves) {
        frame[0] = 0x60;
    } else {
        frame[0] = 0x80;
        value = NO_OBJECT;
    }
    memcpy(frame + 4, &value, sizeof value);
    send(0x580 + node, frame, 8);
    if (leaves)
        ((void (*)(void))(uint16_t)(BOOT_START / 2))();
}

void node_poll(void) {
    uint8_t frame[8];
    if (receive(NMT, 0, frame) == 2 && frame[0] == 0x81 && (frame[1] == 0 || frame[1] == node))
        node_start();
    if (receive(SDO, 0x600 + node, frame) == 8)
        serve(frame);
}
