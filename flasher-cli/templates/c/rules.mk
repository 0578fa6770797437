
CFLAGS = -std=c99 -Os -g -Wall -Wextra -Werror -ffunction-sections -fdata-sections
LDFLAGS = -mrelax -Wl,--gc-sections
SETTINGS = -DF_CPU=$(CLOCK)UL -DBITRATE=$(BITRATE)UL -DCAN_TIMING=0x$(CAN_TIMING)UL \
	-DELMBFLASH_NAME='"$(DEVICE)"' -DELMBFLASH_VERSION='"$(VERSION)"'

app.elf: tools
	avr-gcc -mmcu=$(CHIP) $(CFLAGS) $(SETTINGS) $(LDFLAGS) $(wildcard *.c) -o $@

clean:
	rm -f app.elf app.hex signed.hex
