// Runs the firmware on a simulated ATmega328P: bench FIRMWARE.elf < INPUTS
// Each line of input is "millivolts LO+ LO-" for one conversion. Each line of output is "cycle N"
// for when a conversion began, or "byte N" for what the serial port sent.

#include <stdio.h>
#include <stdlib.h>

#include <simavr/avr_adc.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

static avr_t *avr;
static avr_cycle_count_t deadline = 16000000;

static void on_byte(avr_irq_t *irq, uint32_t byte, void *unused) { printf("byte %u\n", byte); }

static void on_conversion(avr_irq_t *irq, uint32_t mux, void *unused) {
  unsigned millivolts, plus, minus;
  if (scanf("%u %u %u", &millivolts, &plus, &minus) != 3) exit(0);
  printf("cycle %llu\n", (unsigned long long)avr->cycle);
  deadline = avr->cycle + avr->frequency;
  avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0), millivolts);
  avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ('B'), 2), plus);   // D10
  avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ('B'), 3), minus);  // D11
}

int main(int count, char **arguments) {
  static elf_firmware_t firmware;
  if (count != 2 || elf_read_firmware(arguments[1], &firmware)) return 2;
  avr = avr_make_mcu_by_name("atmega328p");
  avr_init(avr);
  avr_load_firmware(avr, &firmware);
  avr->frequency = 16000000;
  avr->vcc = avr->avcc = avr->aref = 5000;

  uint32_t quiet = 0;
  avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &quiet);
  avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), on_byte, 0);
  avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_OUT_TRIGGER), on_conversion, 0);
  while (avr->cycle < deadline && avr_run(avr) < cpu_Done) {
  }
  return 1;  // it crashed, or stopped sampling
}
