/* The application's side of an update. elmbflash.h says how to use it.
 *
 * It is written for size: tables in flash, a byte for each verdict, and assembly for the loops that
 * the compiler makes long.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0 */
#include "elmbflash.h"

#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/pgmspace.h>
#include <avr/wdt.h>
#include <stddef.h>

#ifndef CANPAGE
#error "elmbflash.c is for the AT90CAN32, AT90CAN64 and AT90CAN128: check -mmcu"
#endif
#ifndef F_CPU
#define F_CPU 4000000UL
#endif

#define INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))

/* Hides a value from the compiler, in a register of the given class. Fields are then reached
 * through a pointer, with instructions of half the size, and the code that follows is not copied
 * for each possible value. */
#define HIDE(value, register_class) __asm__ volatile("" : "+" register_class(value))

/* ---- The flash. */

#define BOOT_START (FLASHEND + 1UL - 0x2000)
#define TRAILER (BOOT_START - 3)

/* Bytes that one call checks. Each takes about 30 cycles, and the call about 200 more. */
#define PIECE (F_CPU >= 10000000 ? 255 : F_CPU >= 1000000 ? (F_CPU / 1000 - 400) / 40 : 1)

/* A flash address is a 64 KiB bank and an offset. next_byte advances both. */
#if FLASHEND > 0xFFFF
#define BANK RAMPZ
#define SELECT_BANK(bank) (RAMPZ = (bank))
#define LOAD "elpm"
#else
#define BANK 0
#define SELECT_BANK(bank) ((void)0)
#define LOAD "lpm"
#endif

static INLINE uint8_t next_byte(uint16_t *offset) {
    uint8_t byte;
    uint16_t z = *offset;
    __asm__ volatile(LOAD " %0, Z+" : "=r"(byte), "+z"(z));
    *offset = z;
    return byte;
}

typedef union {
    uint16_t both;
    struct {
        uint8_t low, high;
    } byte;
} word;

/* The first word of the boot section, which tells what bootloader is there. */
static NOINLINE word boot_word(void) {
    uint16_t offset = (uint16_t)BOOT_START;
    word first;
    SELECT_BANK(BOOT_START >> 16);
    first.byte.low = next_byte(&offset);
    first.byte.high = next_byte(&offset);
    return first;
}

/* Where a check stands between two pieces. */
static struct check {
    uint8_t bank;
    uint16_t offset;
    word crc;
} the_check;

/* NEXT_PIECE has the bit of FIRST_PIECE too. */
enum { STORED_ONLY = 0, FIRST_PIECE = 1, NEXT_PIECE = 3 };

/* Gives the stored CRC. A check adds the code's CRC to it, which cancels a correct one. */
static NOINLINE elmbflash_status read_seal(uint16_t *result, uint8_t step) {
    struct check *check = &the_check;
    HIDE(check, "b");
    uint16_t offset = (uint16_t)TRAILER;
    SELECT_BANK(TRAILER >> 16);
    uint8_t end_bank = next_byte(&offset);
    word end, crc = {0};
    end.byte.low = next_byte(&offset);
    end.byte.high = next_byte(&offset);
    if (end_bank > 1) {
        return ELMBFLASH_NO_CRC;
    }
    /* The code ends two bytes before the length that the trailer gives. */
    __asm__("sbiw %0, 2\n\tsbc %1, __zero_reg__" : "+w"(end.both), "+r"(end_bank));
    if (end_bank > TRAILER >> 16 ||
        (end_bank == TRAILER >> 16 && end.both > (uint16_t)TRAILER - 2)) {
        return ELMBFLASH_BAD_LENGTH;
    }

    SELECT_BANK(end_bank);
    offset = end.both;
    if (step != STORED_ONLY) {
        SELECT_BANK(0);
        offset = 0;
        crc.both = 0xFFFF;
        if (step == NEXT_PIECE) {
            SELECT_BANK(check->bank);
            offset = check->offset;
            crc = check->crc;
        }
    }
    for (uint8_t left = PIECE; offset != end.both || BANK != end_bank;) {
        /* CRC-16 with the polynomial 1021h, a byte at a time. */
        uint8_t x = crc.byte.high ^ next_byte(&offset);
        x ^= x >> 4;
        word shifted = {x * 16};
        crc.byte.high = crc.byte.low ^ shifted.byte.low;
        shifted.both <<= 1;
        crc.byte.high ^= shifted.byte.high;
        crc.byte.low = x ^ shifted.byte.low;
        if (--left == 0) {
            *check = (struct check){BANK, offset, crc};
            return ELMBFLASH_BUSY;
        }
    }
    crc.byte.high ^= next_byte(&offset);
    crc.byte.low ^= next_byte(&offset);
    *result = crc.both;
    return ELMBFLASH_OK;
}

/* ---- The EEPROM. */

/* The addresses count from 0100h. */
enum { EEPROM_SERIAL_NUMBER = 0, EEPROM_NODE_ID = 7, DEFAULT_NODE_ID = 31 };

/* Turns interrupts off at a moment when the EEPROM is free, and returns SREG as it was. It selects
 * the 256 bytes from 0100h, which hold all that the kit needs. */
static NOINLINE uint8_t claim_eeprom(void) {
    uint8_t status = SREG;
    do {
        SREG = status;
        wdt_reset();
        cli();
    } while (EECR & _BV(EEWE));
    EEARH = 1;
    return status;
}

static INLINE uint8_t read_eeprom(uint8_t offset) {
    EEARL = offset;
    EECR |= _BV(EERE);
    return EEDR;
}

/* Node-IDs are 1 to 127. */
static INLINE bool is_node_id(uint8_t id) { return (int8_t)id > 0; }

static INLINE uint8_t stored_node_id(void) {
    uint8_t status = claim_eeprom();
    uint8_t stored = read_eeprom(EEPROM_NODE_ID);
    SREG = status;
    return is_node_id(stored) ? stored : DEFAULT_NODE_ID;
}

/* ---- The jump. */

static volatile uint8_t prescaler_at_start;

/* Runs before main. The bootloader's bit rate holds only with the prescaler that a reset gives. */
static __attribute__((naked, used, section(".init5"))) void note_prescaler(void) {
    __asm__ volatile("lds r0, %0\n\tsts %1, r0"
                     :
                     : "n"(_SFR_MEM_ADDR(CLKPR)), "i"(&prescaler_at_start));
}

static INLINE bool has_bootloader(void) { return boot_word().byte.low != 0xFF; }

/* Waits up to 0.1 s, since a frame that nobody acknowledges never leaves. An interrupt may give the
 * controller its next frame at any time, so two looks in a row must find nothing to send. */
static NOINLINE void await_sent(void) {
    uint8_t idle_looks = 0;
    for (uint16_t looks = F_CPU / 2560 + 1; looks && idle_looks < 2; looks--) {
        wdt_reset();
        idle_looks++;
        word enabled = {.byte = {CANEN2, CANEN1}};
        for (uint8_t page = 0; page != 15 << 4; enabled.both >>= 1, page += 1 << 4) {
            CANPAGE = page;
            if ((enabled.both & 1) && !(CANCDMOB & _BV(CONMOB1))) {
                idle_looks = 0;
            }
        }
    }
}

/* The bootloader finds `note` in GPIOR1. */
static INLINE __attribute__((noreturn)) void enter_bootloader(uint8_t note) {
    await_sent();
    claim_eeprom();
    GPIOR1 = note;
    /* This tells the bootloader that it was entered by a jump, and must wait. */
    MCUSR = 0;
    /* Each pair of writes must take at most four cycles, whatever the optimisation level. */
    __asm__ volatile("sts %0, %1\n\tsts %0, __zero_reg__"
                     :
                     : "n"(_SFR_MEM_ADDR(WDTCR)), "r"((uint8_t)(_BV(WDCE) | _BV(WDE))));
    __asm__ volatile("sts %0, %1\n\tsts %0, %2"
                     :
                     : "n"(_SFR_MEM_ADDR(CLKPR)), "r"((uint8_t)_BV(CLKPCE)),
                       "r"(prescaler_at_start));
    __asm__ volatile("ijmp" : : "z"((uint16_t)(BOOT_START / 2)) : "memory");
    __builtin_unreachable();
}

#ifdef ELMBFLASH_OWN_CANOPEN

uint8_t elmbflash_node_id(void) { return stored_node_id(); }

elmbflash_status elmbflash_stored_crc(uint16_t *crc) { return read_seal(crc, STORED_ONLY); }

elmbflash_status elmbflash_check_flash(uint16_t *result) {
    static bool is_under_way;
    elmbflash_status status = read_seal(result, is_under_way ? NEXT_PIECE : FIRST_PIECE);
    is_under_way = status == ELMBFLASH_BUSY;
    return status;
}

void elmbflash_jump(void) {
    if (has_bootloader()) {
        enter_bootloader(0);
    }
}

#else

/* ---- The CANopen node. */

#if !defined ELMBFLASH_NAME || !defined ELMBFLASH_VERSION
#error "define ELMBFLASH_NAME and ELMBFLASH_VERSION as strings, or else ELMBFLASH_OWN_CANOPEN"
#endif

enum { NMT_ID = 0x000, REPLY_ID = 0x580, REQUEST_ID = 0x600 };
enum { BOOT_UP_ID = 0x700, NMT_RESET_NODE = 0x81, NMT_RESET_COMMUNICATION = 0x82 };

/* The first byte of an SDO frame, and its parts. */
enum { COMMAND = 0xE0, TOGGLE = 0x10, EXPEDITED = 0x02, SIZED = 0x01 };
enum { DOWNLOAD = 0x20, UPLOAD = 0x40, UPLOAD_SEGMENT = 0x60, ABORT = 0x80 };
enum { DOWNLOAD_REPLY = 0x60, UPLOAD_REPLY = 0x40, LAST_SEGMENT = 0x01 };

/* The values of 1F51h:1. */
enum { PROGRAM_STOP = 0, PROGRAM_START = 1, PROGRAM_CONFIRM = 0x80 };

/* A bootloader that begins with ANSWERS_STOP replies to PROGRAM_STOP if it finds PENDING_STOP. A
 * secure one has JUMPS_OVER_KEY as its second byte. */
#define ANSWERS_STOP 0xC00A
enum { PENDING_STOP = 0x51, JUMPS_OVER_KEY = 0xC1 };

#define NAME_LENGTH (sizeof ELMBFLASH_NAME - 1)
#define VERSION_LENGTH (sizeof ELMBFLASH_VERSION - 1)
#define FITS(length) ((length) >= 1 && (length) <= 32)
typedef char texts_have_1_to_32_characters[FITS(NAME_LENGTH) && FITS(VERSION_LENGTH) ? 1 : -1];

/* Whether a text is too long for one frame. If none is, the compiler leaves that code out. */
#define USES_SEGMENTS (NAME_LENGTH > 4 || VERSION_LENGTH > 4)

/* The linker puts this section before all other constants, so LPM reaches it in any program. */
#define LOW_FLASH __attribute__((section(".progmem.gcc_elmbflash")))

/* The values that a reply can carry. A byte, their offset, takes less code to pass around. */
static const struct values {
    uint32_t zero, no_crc, hardware_error, write_only, read_only, no_object, bad_command, bad_value;
    uint32_t wrong_state, one, three, running;
    uint8_t chip[4];
    char name[(NAME_LENGTH + 4) / 4 * 4], version[VERSION_LENGTH + 1];
} values LOW_FLASH = {
    .no_crc = 0x06010000,
    .hardware_error = 0x06060000,
    .write_only = 0x06010001,
    .read_only = 0x06010002,
    .no_object = 0x06020000,
    .bad_command = 0x05040001,
    .bad_value = 0x06090030,
    .wrong_state = 0x08000022,
    .one = 1,
    .three = 3,
    .running = PROGRAM_START,
    .chip = {SIGNATURE_0, SIGNATURE_1, SIGNATURE_2},
    .name = ELMBFLASH_NAME,
    .version = ELMBFLASH_VERSION,
};
#define VALUE(field) ((uint8_t)offsetof(struct values, field))

/* ACCEPTED, or the VALUE of an SDO abort code. So is any elmbflash_status but ELMBFLASH_BUSY. */
typedef uint8_t verdict;
enum { ACCEPTED = 0 };

/* An entry's description is its role plus its size, as the bytes of four that are unused. The role
 * of a constant is its VALUE. */
enum { ROLE = 0xFC, U32 = 0, U16 = 2, U8 = 3 };
#define TEXT(length) ((length) < 4 ? 4 - (length) : 0)
enum {
    PROGRAM_CONTROL = VALUE(running),
    /* These are not constants. */
    FLASH_CHECK = 0xC4,
    PROGRAM_IDENTITY = 0xC8,
    STORED_CRC = 0xCC,
    SERIAL_NUMBER = 0xD0,
    IS_SECURE = 0xD4,
    /* These cannot be read. */
    NODE_ID = 0xD8,
    UNLOCK_NODE_ID = 0xDC,
    ENTER_BOOTLOADER = 0xE0
};

static const struct {
    uint16_t index;
    uint8_t sub;
    uint8_t description;
} dictionary[] LOW_FLASH = {
    {0x1000, 0, VALUE(zero) + U32},
    {0x1001, 0, VALUE(zero) + U8},
    {0x1008, 0, VALUE(name) + TEXT(NAME_LENGTH)},
    {0x100A, 0, VALUE(version) + TEXT(VERSION_LENGTH)},
    {0x1018, 0, VALUE(one) + U8},
    {0x1018, 1, VALUE(zero) + U32},
    {0x1F51, 0, VALUE(one) + U8},
    {0x1F51, 1, PROGRAM_CONTROL + U8},
    {0x1F56, 0, VALUE(one) + U8},
    {0x1F56, 1, PROGRAM_IDENTITY + U32},
    {0x1F57, 0, VALUE(one) + U8},
    {0x1F57, 1, VALUE(zero) + U32},
    {0x3000, 0, VALUE(three) + U8},
    {0x3000, 1, FLASH_CHECK + U16},
    {0x3000, 2, VALUE(zero) + U16},
    {0x3000, 3, STORED_CRC + U16},
    {0x3100, 0, SERIAL_NUMBER + U32},
    {0x3300, 0, NODE_ID},
    {0x3301, 0, UNLOCK_NODE_ID},
    {0x5E00, 0, ENTER_BOOTLOADER},
    {0x5F61, 0, VALUE(chip) + U32},
    {0x5F65, 0, IS_SECURE + U8},
};

enum { NOTHING, REQUEST, RESET };
/* A task is one of these, or the piece of a check that is due. */
enum { IDLE = 0, REPLYING = 4 };

static struct node {
    /* The request that is being served, and then its reply. */
    union {
        uint8_t bytes[8];
        struct {
            uint8_t command, index_low, index_high, sub;
            union {
                uint8_t bytes[4];
                uint16_t u16;
            } value;
        } sdo;
    } frame;
    /* An interrupt may write these two. A newer request replaces one that still waits. */
    uint8_t request[8];
    volatile uint8_t arrived;
    uint8_t id;
    uint8_t task;
    /* The node-ID can be written only while this is 0. */
    uint8_t id_lock;
    /* For a text that is read in segments: the request that is due, and the bytes that are left. */
    uint8_t due, text_at, text_left;
} the_node;

static NOINLINE void copy_frame(uint8_t *to, const uint8_t *from) {
    uint8_t left = 8;
    __asm__ volatile("1: ld r0, Z+\n\tst X+, r0\n\tdec %2\n\tbrne 1b"
                     : "+x"(to), "+z"(from), "+r"(left)
                     :
                     : "memory");
}

/* Puts a VALUE in the frame, or zero for a role that is no constant. */
static NOINLINE void set_value(uint8_t value) {
    if (value >= FLASH_CHECK) {
        value = VALUE(zero);
    }
    const uint8_t *from = (const uint8_t *)&values + value;
    uint8_t *to = the_node.frame.sdo.value.bytes;
    uint8_t left = 4;
    __asm__ volatile("1: lpm r0, Z+\n\tst X+, r0\n\tdec %2\n\tbrne 1b"
                     : "+x"(to), "+z"(from), "+r"(left)
                     :
                     : "memory");
}

static NOINLINE void load_node_id(void) { the_node.id = stored_node_id(); }

static INLINE void store_node_id(uint8_t id) {
    uint8_t status = claim_eeprom();
    EEARL = EEPROM_NODE_ID;
    EEDR = id;
    __asm__ volatile("sbi %0, %1\n\tsbi %0, %2" : : "I"(_SFR_IO_ADDR(EECR)), "I"(EEMWE), "I"(EEWE));
    SREG = status;
}

/* Puts the serial number in the frame, and returns 0 if it was there already. */
static NOINLINE uint8_t load_serial_number(void) {
    uint8_t status = claim_eeprom(), difference = 0;
    uint8_t *to = the_node.frame.sdo.value.bytes;
    for (uint8_t i = 0; i < 4; i++) {
        uint8_t byte = read_eeprom(EEPROM_SERIAL_NUMBER + i);
        difference |= *to ^ byte;
        *to++ = byte;
    }
    SREG = status;
    return difference;
}

uint8_t elmbflash_init(void) {
    /* Zephyr's master listens for the boot-up message only once it has dealt with the reply to its
     * start command. A round takes 5 cycles. */
    for (uint16_t rounds = F_CPU <= 16000000 ? F_CPU / 50 / 5 : 0xFFFF; rounds; rounds--) {
        wdt_reset();
    }
    load_node_id();
    the_node.arrived = RESET;
    uint8_t reset_cause = MCUSR;
    MCUSR = 0;
    return reset_cause;
}

uint8_t elmbflash_node_id(void) { return the_node.id; }

bool elmbflash_receive(uint16_t id, bool extended_or_remote, const uint8_t *data, uint8_t length) {
    struct node *node = &the_node;
    HIDE(node, "z");
    if (extended_or_remote || node->arrived == RESET) {
        return false;
    }
    uint8_t node_id = node->id;
    if (length >= 8 && id == (REQUEST_ID | node_id)) {
        node->arrived = REQUEST;
        copy_frame(the_node.request, data);
        return true;
    }
    if (id == NMT_ID && length == 2) {
        uint8_t command = *data++, to = *data;
        if ((command == NMT_RESET_NODE || command == NMT_RESET_COMMUNICATION) &&
            (to == 0 || to == node_id)) {
            node->arrived = RESET;
        }
    }
    return false;
}

static NOINLINE bool send(uint16_t base_id, uint8_t length) {
    return elmbflash_send(base_id | the_node.id, the_node.frame.bytes, length);
}

static INLINE void begin_segments(struct node *node, uint8_t text, uint8_t length) {
    set_value(VALUE(zero));
    node->frame.sdo.command = UPLOAD_REPLY | SIZED;
    node->frame.sdo.value.bytes[0] = node->text_left = length;
    node->text_at = text;
    node->due = UPLOAD_SEGMENT;
}

static INLINE void upload_segment(struct node *node) {
    uint8_t command = node->frame.sdo.command, unused = 0;
    for (uint8_t *to = node->frame.bytes + 1; to != node->frame.bytes + 8; to++) {
        *to = 0;
        if (node->text_left) {
            node->text_left--;
            *to = pgm_read_byte((const uint8_t *)&values + node->text_at++);
        } else {
            unused++;
        }
    }
    node->frame.sdo.command = (command & TOGGLE) | unused << 1;
    if (node->text_left) {
        node->due = command ^ TOGGLE;
    } else {
        node->frame.sdo.command |= LAST_SEGMENT;
    }
}

static INLINE verdict upload(struct node *node, uint8_t description, uint8_t last_task) {
    uint8_t role = description & ROLE;
    HIDE(role, "d");
    if (role >= NODE_ID) {
        return VALUE(write_only);
    }
    /* Bits 2 and 3 of the command count the unused bytes. */
    node->frame.sdo.command = UPLOAD_REPLY | EXPEDITED | SIZED | (uint8_t)(description << 2) % 16;
    set_value(role);
    if (role == FLASH_CHECK) {
        /* A master that repeats its request must not set a slow check back. */
        node->task = FIRST_PIECE | (last_task & NEXT_PIECE);
    } else if (role == SERIAL_NUMBER) {
        load_serial_number();
    } else if (role >= PROGRAM_IDENTITY && role <= STORED_CRC) {
        verdict found = read_seal(&the_node.frame.sdo.value.u16, STORED_ONLY);
        return role == STORED_CRC ? found : ACCEPTED;
    } else if (role == IS_SECURE && boot_word().byte.high == JUMPS_OVER_KEY) {
        node->frame.sdo.value.bytes[0] = 1;
    } else if (role == VALUE(name) && NAME_LENGTH > 4) {
        begin_segments(node, role, NAME_LENGTH);
    } else if (role == VALUE(version) && VERSION_LENGTH > 4) {
        begin_segments(node, role, VERSION_LENGTH);
    }
    return ACCEPTED;
}

static INLINE verdict stop(uint8_t role) {
    if (!has_bootloader()) {
        return VALUE(hardware_error);
    }
    if (!elmbflash_may_stop()) {
        return VALUE(wrong_state);
    }
    /* Zephyr's master repeats nothing, so it must get no reply until the bootloader listens. */
    uint8_t note = PENDING_STOP;
    if (boot_word().both != ANSWERS_STOP || role != PROGRAM_CONTROL) {
        note = 0;
        /* The driver gets one try, at a moment when it should have room. */
        await_sent();
        send(REPLY_ID, 8);
    }
    enter_bootloader(note);
}

static INLINE verdict download(struct node *node, uint8_t role) {
    uint8_t value = node->frame.sdo.value.bytes[0];
    node->frame.sdo.command = DOWNLOAD_REPLY;
    if (role == UNLOCK_NODE_ID) {
        node->id_lock = load_serial_number();
        if (node->id_lock) {
            return VALUE(bad_value);
        }
    }
    set_value(VALUE(zero));
    if (role == NODE_ID) {
        if (node->id_lock) {
            return VALUE(wrong_state);
        }
        node->id_lock = NODE_ID;
        if (!is_node_id(value)) {
            return VALUE(bad_value);
        }
        store_node_id(value);
    } else if (role == ENTER_BOOTLOADER || (role == PROGRAM_CONTROL && value == PROGRAM_STOP)) {
        return stop(role);
    } else if (role == PROGRAM_CONTROL) {
        return value == PROGRAM_START || value == PROGRAM_CONFIRM ? ACCEPTED : VALUE(wrong_state);
    } else if (role != UNLOCK_NODE_ID) {
        return VALUE(read_only);
    }
    return ACCEPTED;
}

/* Turns the request in the frame into its reply. Any request ends the transfer before it. */
static INLINE verdict serve(struct node *node) {
    uint8_t command = node->frame.sdo.command, last_task = node->task;
    node->task = REPLYING;
    if (USES_SEGMENTS) {
        uint8_t due = node->due;
        node->due = 0;
        if (due && command == due) {
            upload_segment(node);
            return ACCEPTED;
        }
    }
    if (command == ABORT) {
        node->task = IDLE;
        return ACCEPTED;
    }
    if (command != UPLOAD && (command & (COMMAND | EXPEDITED)) != (DOWNLOAD | EXPEDITED)) {
        return VALUE(bad_command);
    }
    const void *entry = dictionary;
    for (uint8_t left = sizeof dictionary / sizeof *dictionary; left; left--) {
        uint8_t low, high, sub, description;
        __asm__("lpm %0, Z+\n\tlpm %1, Z+\n\tlpm %2, Z+\n\tlpm %3, Z+"
                : "=r"(low), "=r"(high), "=r"(sub), "=r"(description), "+z"(entry));
        if (low == node->frame.sdo.index_low && high == node->frame.sdo.index_high &&
            sub == node->frame.sdo.sub) {
            return command == UPLOAD ? upload(node, description, last_task)
                                     : download(node, description & ROLE);
        }
    }
    return VALUE(no_object);
}

void elmbflash_poll(void) {
    struct node *node = &the_node;
    HIDE(node, "b");
    uint8_t status = SREG;
    cli();
    uint8_t arrived = node->arrived;
    node->arrived = NOTHING;
    if (arrived == REQUEST) {
        copy_frame(node->frame.bytes, the_node.request);
    }
    SREG = status;

    if (arrived == RESET) {
        load_node_id();
        node->id_lock = RESET;
        if (USES_SEGMENTS) {
            node->due = 0;
        }
        node->task = IDLE;
        node->frame.bytes[0] = 0;
        if (!send(BOOT_UP_ID, 1)) {
            node->arrived = RESET;
        }
        return;
    }
    verdict found = ACCEPTED;
    if (arrived == REQUEST) {
        found = serve(node);
    } else if (node->task & FIRST_PIECE) {
        uint8_t piece = node->task;
        node->task = NEXT_PIECE;
        found = read_seal(&the_node.frame.sdo.value.u16, piece);
        if (found == ELMBFLASH_BUSY) {
            return;
        }
        node->task = REPLYING;
    }
    HIDE(found, "r");
    if (found != ACCEPTED) {
        node->frame.sdo.command = ABORT;
        set_value(found);
    }
    if (node->task == REPLYING && send(REPLY_ID, 8)) {
        node->task = IDLE;
    }
}

#endif
