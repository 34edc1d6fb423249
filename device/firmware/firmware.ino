// streamecg's reference firmware: an AD8232 on an Arduino Uno or Nano (ATmega328P).
// ../README.md has the wiring, the safety warning and the frame.

#include <Arduino.h>
#include <util/atomic.h>
#include <util/crc16.h>

#ifndef SAMPLE_RATE_HZ
#define SAMPLE_RATE_HZ 250
#endif

const uint8_t ECG_PIN = A0;
const uint8_t LEAD_OFF_PLUS_PIN = 10;
const uint8_t LEAD_OFF_MINUS_PIN = 11;
const uint32_t BAUD = 115200;
const uint32_t TIMER_HZ = F_CPU / 8;
const uint8_t SAMPLES_PER_FRAME = 4;

static_assert(SAMPLE_RATE_HZ >= 100 && SAMPLE_RATE_HZ <= 2000, "streamecg takes 100 to 2000 Hz");
static_assert(TIMER_HZ % SAMPLE_RATE_HZ == 0, "the timer cannot make this rate exactly");

// The AVR is little-endian and pads nothing, so this is the frame as it is sent.
struct Frame {
  uint8_t sync[2];
  uint8_t version;
  uint8_t leadOff;  // bit n is set if a lead was off during sample n
  uint16_t sequence;
  uint16_t rateHz;
  int16_t samples[SAMPLES_PER_FRAME];
  uint16_t crc;
};
static_assert(sizeof(Frame) == 18, "the frame must match its documentation");

static Frame filling = {{0xEC, 0x67}, 1, 0, 0, SAMPLE_RATE_HZ, {0}, 0};
static uint8_t filled = 0;
static Frame finished;
static volatile bool frameIsWaiting = false;

// Sampling waits on nothing: if the line is too slow, a frame is lost and its number shows it.
ISR(TIMER1_COMPA_vect) {
  filling.samples[filled] = analogRead(ECG_PIN);
  if (digitalRead(LEAD_OFF_PLUS_PIN) || digitalRead(LEAD_OFF_MINUS_PIN)) {
    filling.leadOff |= 1 << filled;
  }
  if (++filled == SAMPLES_PER_FRAME) {
    finished = filling;
    frameIsWaiting = true;
    filling.sequence++;
    filling.leadOff = 0;
    filled = 0;
  }
}

static uint16_t checksum(const Frame &frame) {
  const uint8_t *bytes = reinterpret_cast<const uint8_t *>(&frame);
  uint16_t crc = 0xFFFF;
  for (uint8_t at = 0; at < sizeof frame - sizeof frame.crc; at++) {
    crc = _crc_xmodem_update(crc, bytes[at]);
  }
  return crc;
}

void setup() {
  // Pulled up, so that a wire that falls out reads as a lead off.
  pinMode(LEAD_OFF_PLUS_PIN, INPUT_PULLUP);
  pinMode(LEAD_OFF_MINUS_PIN, INPUT_PULLUP);
  Serial.begin(BAUD);

  ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
    TCCR1B = 0;
    TCCR1A = 0;
    TCNT1 = 0;
    OCR1A = TIMER_HZ / SAMPLE_RATE_HZ - 1;
    TCCR1B = _BV(WGM12) | _BV(CS11);  // restart at OCR1A; count at F_CPU / 8
    TIFR1 = _BV(OCF1A);
    TIMSK1 = _BV(OCIE1A);
  }
}

void loop() {
  if (!frameIsWaiting) {
    return;
  }
  Frame frame;
  ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
    frame = finished;
    frameIsWaiting = false;
  }
  frame.crc = checksum(frame);
  Serial.write(reinterpret_cast<const uint8_t *>(&frame), sizeof frame);
}
