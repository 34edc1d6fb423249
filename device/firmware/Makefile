# Builds the sketch with Debian's gcc-avr, avr-libc and arduino-core-avr. The Arduino IDE works too.
ARDUINO ?= /usr/share/arduino/hardware/arduino/avr
RATE ?= 250
PORT ?= /dev/ttyACM0
BUILD ?= build

CORE := $(ARDUINO)/cores/arduino
CORE_FILES := wiring.c wiring_analog.c wiring_digital.c hooks.c \
	main.cpp abi.cpp Print.cpp HardwareSerial.cpp HardwareSerial0.cpp
FLAGS := -mmcu=atmega328p -DF_CPU=16000000L -DARDUINO=10807 -DARDUINO_ARCH_AVR -Os \
	-ffunction-sections -fdata-sections -I $(CORE) -I $(ARDUINO)/variants/standard
CXX_FLAGS := -std=gnu++11 -fno-exceptions -fno-threadsafe-statics
FIRMWARE := $(BUILD)/firmware-$(RATE)

$(FIRMWARE).hex: $(FIRMWARE).elf
	avr-objcopy -O ihex -R .eeprom $< $@

$(FIRMWARE).elf: firmware.ino $(CORE_FILES:%=$(BUILD)/%.o)
	avr-g++ $(FLAGS) $(CXX_FLAGS) -Wall -Wextra -Werror -DSAMPLE_RATE_HZ=$(RATE) \
		-Wl,--gc-sections -x c++ $< -x none $(filter %.o,$^) -o $@

$(BUILD)/%.c.o: $(CORE)/%.c | $(BUILD)
	avr-gcc $(FLAGS) -c $< -o $@

$(BUILD)/%.cpp.o: $(CORE)/%.cpp | $(BUILD)
	avr-g++ $(FLAGS) $(CXX_FLAGS) -c $< -o $@

$(BUILD):
	mkdir -p $@

upload: $(FIRMWARE).hex
	avrdude -p atmega328p -c arduino -P $(PORT) -U flash:w:$<:i

.PHONY: upload
