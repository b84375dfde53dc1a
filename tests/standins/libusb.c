// An imitation of libusb 1.0 with RTL2832U dongles behind it, for the real librtlsdr to drive.
// dongles.py builds it and plugs dongles in. Registers are as librtlsdr.c and tuner_r82xx.c use
// them. As in a KrakenSDR, all dongles share one crystal, and GPIO 0 of the one with the serial
// 1000 switches every input from its antenna to a common noise source.
//
// Each tuner takes a new phase whenever its PLL is written, and each stream starts at a new
// fraction of a sample. Both are logged for the tests, and the receiver is told of neither.
// Nothing is ever lost on this bus, however late the host collects it.

#define _GNU_SOURCE
#include <complex.h>
#include <fcntl.h>
#include <glob.h>
#include <math.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { NO_DEVICE = -4, NOT_FOUND = -5, BUSY = -6, NOT_SUPPORTED = -12 };
enum { TRANSFER_COMPLETED = 0, TRANSFER_CANCELLED = 3, TRANSFER_NO_DEVICE = 5 };
enum { MOST_DONGLES = 16, MOST_EVENTS = 4096, MOST_TRANSFERS = 64, TAPS = 24, CHUNK = 1024 };
enum { TONE_PERIOD = 10000, OWN_PERIOD = 65521 };
// The tone's frequency in cycles per sample is bench.py's. The levels are in counts.
static const double TONE_CYCLES = 0.1837, NOISE_LEVEL = 24, OWN_LEVEL = 0.7;
// SoapyRTLSDR, Streaming.cpp: the level that its floats take for zero. Its CS8 subtracts 128.
static const float ZERO = 127.4f;

typedef struct { double time_s, value; } Event;
typedef struct { char serial[32]; } Device;

typedef struct {
    Device device;
    int file;
    double sky_re, sky_im, gain, start_s, drift_hz, lna_gain;
    uint8_t tuner[32];
    uint64_t seed;
    uint32_t ratio;
    Event phases[MOST_EVENTS];
    int tunings;
    int64_t next;
    double fraction;
    float taps[TAPS];
    pthread_t reader;
    float complex own[OWN_PERIOD + CHUNK], tone[TONE_PERIOD + CHUNK];
} Handle;

// The layout of struct libusb_transfer. `flags` is not used by librtlsdr, and notes a cancellation.
typedef struct Transfer {
    Handle *handle;
    uint8_t flags, endpoint, type;
    unsigned timeout;
    int status, length, actual_length;
    void (*callback)(struct Transfer *);
    void *user_data;
    uint8_t *buffer;
    int iso_packets;
} Transfer;

// One process streams from one dongle, in one thread.
static Transfer *queue[MOST_TRANSFERS];
static int queued, most_queued;
static volatile sig_atomic_t transfers_to_miss;

static double now_s(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static const char *path(const char *serial, const char *suffix) {
    static __thread char text[4096];
    snprintf(text, sizeof text, "%s/%s.%s", getenv("STANDIN_DONGLES"), serial, suffix);
    return text;
}

static int append_to(const char *serial, const char *suffix) {
    return open(path(serial, suffix), O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
}

static void note(const Handle *h, const char *what, double value) {
    const int file = append_to(h->device.serial, "log");
    dprintf(file, "%s %.17g\n", what, value);
    close(file);
}

static int unplugged(const Handle *h) {
    struct stat state;
    return fstat(h->file, &state) || !state.st_nlink;
}

static uint64_t mix(uint64_t x) {
    x = (x ^ x >> 31) * 0x9e3779b97f4a7c15u;
    x = (x ^ x >> 29) * 0xd6e8feb86659fd93u;
    return x ^ x >> 32;
}

// White noise of unit power that never repeats, as a function of the sample's number.
static float complex white(uint64_t index) {
    const uint64_t bits = mix(index);
    const int re = (int16_t)bits + (int16_t)(bits >> 16);
    const int im = (int16_t)(bits >> 32) + (int16_t)(bits >> 48);
    return CMPLXF(re / 37837.f, im / 37837.f);
}

static double rate_hz(const Handle *h) { return 28.8e6 * (1 << 22) / h->ratio; }

// The GPIO register of a dongle over time. It outlasts the process, as the hardware does.
static int gpio_history(const char *serial, Event *events) {
    const int file = open(path(serial, "gpio"), O_RDONLY | O_CLOEXEC);
    const ssize_t bytes = file < 0 ? 0 : read(file, events, MOST_EVENTS * sizeof *events);
    if (file >= 0) close(file);
    return bytes / (ssize_t)sizeof *events;
}

static double value_at(const Event *events, int count, double time_s) {
    while (count && events[count - 1].time_s > time_s) count--;
    return count ? events[count - 1].value : 0;
}

// The next CHUNK samples or fewer, as offset bytes.
static void sample(Handle *h, uint8_t *out, int count, const Event *gpio, int switchings) {
    const double time_s = h->next / rate_hz(h);
    const double phase = value_at(h->phases, h->tunings, time_s) + 2 * M_PI * h->drift_hz * time_s;
    double complex gain = h->gain * cexp(I * phase);
    float complex filtered[CHUNK] = {0}, noise[CHUNK + TAPS];
    const float complex *input = filtered, *own = h->own + h->next % OWN_PERIOD;
    float own_gain = 1;
    if ((int)value_at(gpio, switchings, time_s) & 1) {
        for (int n = 0; n < count + TAPS; n++) noise[n] = white(h->next + n - TAPS / 2);
        for (int k = 0; k < TAPS; k++)
            for (int n = 0; n < 2 * count; n++)
                ((float *)filtered)[n] += h->taps[k] * ((float *)(noise + k))[n];
        gain *= NOISE_LEVEL;
    } else {
        own_gain = h->lna_gain;
        input = h->tone + h->next % TONE_PERIOD;
        gain *= 128 * CMPLX(h->sky_re, h->sky_im) * cexp(2 * M_PI * I * TONE_CYCLES * h->fraction);
    }
    for (int n = 0; n < count; n++) filtered[n] = (float complex)gain * input[n] + own_gain * own[n];
    for (int n = 0; n < 2 * count; n++) {
        const int level = ((float *)filtered)[n] + ZERO + 0.5f;
        out[n] = level < 0 ? 0 : level > 255 ? 255 : level;
    }
    h->next += count;
}

static void start_stream(Handle *h) {
    h->next = llround((now_s() + h->start_s) * rate_hz(h));
    h->fraction = mix(++h->seed) % 12 / 12.0;
    h->reader = pthread_self();
    note(h, "start", h->next + h->fraction);
    // krakenrf's librtlsdr.c reads its options here. Without `ifm`, its IF gain is automatic.
    const char *options = getenv("LIBRTLSDR_OPT"), *mode = options ? strstr(options, "ifm=") : NULL;
    note(h, "if_mode", mode ? atoi(mode + 4) : 0);
    // The decimator's low-pass filter, sampled at this stream's fraction.
    for (int k = 0; k < TAPS; k++) {
        const double x = k - TAPS / 2 - h->fraction, window = exp(-x * x / 32);
        h->taps[k] = window * (x ? sin(0.8 * M_PI * x) / (M_PI * x) : 0.8);
    }
    for (int n = 0; n < TONE_PERIOD + CHUNK; n++) h->tone[n] = cexp(2 * M_PI * I * TONE_CYCLES * n);
    for (int n = 0; n < OWN_PERIOD + CHUNK; n++)
        h->own[n] = OWN_LEVEL * white(mix(h->seed) + n % OWN_PERIOD);
}

// The low bits of registers 5 and 7 count the steps of the LNA and of the mixer (tuner_r82xx.c).
static double tuner_gain_db(const Handle *h) {
    static const int lna[] = {0, 9, 13, 40, 38, 13, 31, 22, 26, 31, 26, 14, 19, 5, 35, 13};
    static const int mixer[] = {0, 5, 10, 10, 19, 9, 10, 25, 17, 10, 8, 16, 13, 6, 3, -8};
    int tenths = 0;
    for (int n = 0; n < 16; n++) tenths += lna[n] * (n <= (h->tuner[5] & 15)) + mixer[n] * (n <= (h->tuner[7] & 15));
    return tenths / 10.0;
}

int libusb_control_transfer(Handle *h, uint8_t type, uint8_t request, uint16_t address,
                            uint16_t index, uint8_t *data, uint16_t length, unsigned timeout) {
    if (unplugged(h)) return NO_DEVICE;
    const int block = index >> 8, tuner = block == 6 && address == 0x34;
    const int gpio = block == 2 && address == 0x3001;
    if (tuner && !(type & 0x80) && length == 2 && (data[0] == 5 || data[0] == 7)) {
        h->tuner[data[0]] = data[1];
        note(h, "gain_db", tuner_gain_db(h));
    }
    if (type & 0x80) {
        // An R820T sends its status with the bits reversed: its identity, a locked PLL, its VCO.
        static const uint8_t status[] = {0x69, 0, 0x02, 0, 0x14};
        Event events[MOST_EVENTS];
        memset(data, 0, length);
        if (tuner) memcpy(data, status, length < sizeof status ? length : sizeof status);
        if (gpio) data[0] = value_at(events, gpio_history(h->device.serial, events), INFINITY);
    } else if (gpio) {
        const Event event = {now_s(), data[0]};
        const int file = append_to(h->device.serial, "gpio");
        if (write(file, &event, sizeof event) != sizeof event) abort();
        close(file);
    } else if (tuner && data[0] == 0x14 && length > 1) {
        const double phase = 2 * M_PI * (mix(++h->seed) % 3600) / 3600;
        h->phases[h->tunings++ % MOST_EVENTS] = (Event){now_s(), phase};
        note(h, "phase", phase);
    } else if (index == 0x11 && address >> 8 == 0x9f) {
        h->ratio = (h->ratio & 0xffff) | data[0] << 24 | data[1] << 16;
    } else if (index == 0x11 && address >> 8 == 0xa1) {
        h->ratio = (h->ratio & 0xffff0000) | data[0] << 8 | data[1];
        h->ratio |= (h->ratio & 0x08000000) << 1;
    } else if (block == 1 && address == 0x2148 && !data[0] && !data[1]) {
        start_stream(h);
    }
    return length;
}

// Keeps the driver's reader from running, as a busy computer can, so that its queue overflows.
static void hold_reader(int signal) {
    for (int ms = 0; transfers_to_miss > 0 && ms < 10000; ms++) usleep(1000);
}

// Hands back the cancelled transfers, or all if the dongle is gone. Returns how many.
static int end_transfers(int gone) {
    const int before = queued;
    for (int n = queued - 1; n >= 0; n--) {
        Transfer *transfer = queue[n];
        if (!transfer->flags && !gone) continue;
        memmove(queue + n, queue + n + 1, (--queued - n) * sizeof *queue);
        transfer->status = transfer->flags ? TRANSFER_CANCELLED : TRANSFER_NO_DEVICE;
        transfer->callback(transfer);
    }
    return before - queued;
}

int libusb_handle_events_timeout_completed(void *context, struct timeval *timeout, int *done) {
    if (!queued) return 0;
    Transfer *transfer = queue[0];
    Handle *h = transfer->handle;
    const int samples = transfer->length / 2;
    if (queued > most_queued) note(h, "queued_bytes", (most_queued = queued) * transfer->length);
    if (!unlink(path(h->device.serial, "overflow"))) {
        transfers_to_miss = 18;
        signal(SIGUSR2, hold_reader);
        pthread_kill(h->reader, SIGUSR2);
    }
    if (end_transfers(unplugged(h))) return transfers_to_miss = 0;
    const double wait_s = (h->next + samples) / rate_hz(h) - now_s();
    if (wait_s > 0) return usleep(1e6 * fmin(wait_s, 0.06)), 0;

    static Event gpio[MOST_EVENTS];
    const int switchings = gpio_history("1000", gpio);
    for (int n = 0; n < samples; n += CHUNK)
        sample(h, transfer->buffer + 2 * n, fmin(CHUNK, samples - n), gpio, switchings);
    memmove(queue, queue + 1, --queued * sizeof *queue);
    transfer->status = TRANSFER_COMPLETED;
    transfer->actual_length = transfer->length;
    transfer->callback(transfer);
    if (transfers_to_miss > 0) transfers_to_miss--;
    return 0;
}

int libusb_submit_transfer(Transfer *transfer) {
    if (unplugged(transfer->handle)) return NO_DEVICE;
    if (queued == MOST_TRANSFERS) return BUSY;
    transfer->flags = 0;
    queue[queued++] = transfer;
    return 0;
}

int libusb_cancel_transfer(Transfer *transfer) {
    for (int n = 0; n < queued; n++)
        if (queue[n] == transfer) return transfer->flags = 1, 0;
    return NOT_FOUND;
}

ssize_t libusb_get_device_list(void *context, Device ***list) {
    struct { Device *pointers[MOST_DONGLES + 1], devices[MOST_DONGLES]; } *all = calloc(1, sizeof *all);
    glob_t found = {0};
    size_t n = 0;
    glob(path("*", "dongle"), 0, NULL, &found);
    for (; n < found.gl_pathc && n < MOST_DONGLES; n++) {
        // The order on a bus is not that of the serials.
        sscanf(strrchr(found.gl_pathv[found.gl_pathc - 1 - n], '/'), "/%31[^.]", all->devices[n].serial);
        all->pointers[n] = all->devices + n;
    }
    globfree(&found);
    *list = all->pointers;
    return n;
}

int libusb_get_device_descriptor(Device *device, uint8_t *descriptor) {
    // 0bda:2838, with the strings 1 to 3 for the manufacturer, the product and the serial.
    static const uint8_t bytes[18] = {18, 1, 0, 2, 0, 0, 0, 64, 0xda, 0x0b, 0x38, 0x28, 0, 1, 1, 2, 3, 1};
    memcpy(descriptor, bytes, sizeof bytes);
    return 0;
}

int libusb_get_string_descriptor_ascii(Handle *h, uint8_t index, char *text, int length) {
    const char *strings[] = {"", "Realtek", "RTL2838UHIDIR", h->device.serial};
    return snprintf(text, length, "%s", strings[index & 3]);
}

int libusb_open(Device *device, Handle **handle) {
    char text[256] = "";
    const int file = open(path(device->serial, "dongle"), O_RDONLY | O_CLOEXEC);
    if (file < 0 || read(file, text, sizeof text - 1) < 0) return NO_DEVICE;
    Handle *h = *handle = calloc(1, sizeof *h);
    h->device = *device;
    h->file = file;
    sscanf(text, "%lf %lf %lf %lf %lf %lf", &h->sky_re, &h->sky_im, &h->gain, &h->start_s, &h->drift_hz, &h->lna_gain);
    return 0;
}

// One handle holds the interface at a time, among all processes.
int libusb_claim_interface(Handle *h, int number) {
    struct stat log = {0};
    if (flock(h->file, LOCK_EX | LOCK_NB)) return BUSY;
    // The log grows with every opening, so each has other phases.
    stat(path(h->device.serial, "log"), &log);
    h->seed = mix(atoi(h->device.serial) + 10000 * log.st_size);
    // A real tuner takes far longer to set up, during which others find the dongle claimed.
    return usleep(10000), 0;
}

int libusb_release_interface(Handle *h, int number) { return flock(h->file, LOCK_UN); }
void libusb_close(Handle *h) { close(h->file), free(h); }
Device *libusb_get_device(Handle *h) { return &h->device; }
void libusb_free_device_list(Device **list, int unreference) { free(list); }
Transfer *libusb_alloc_transfer(int iso_packets) { return calloc(1, sizeof(Transfer)); }
void libusb_free_transfer(Transfer *transfer) { free(transfer); }
int libusb_init(void **context) { return *context = queue, 0; }
void libusb_exit(void *context) {}
int libusb_kernel_driver_active(Handle *h, int number) { return 0; }
int libusb_detach_kernel_driver(Handle *h, int number) { return NOT_FOUND; }
int libusb_attach_kernel_driver(Handle *h, int number) { return NOT_FOUND; }
int libusb_reset_device(Handle *h) { return 0; }
int libusb_bulk_transfer(Handle *h, ...) { return NOT_SUPPORTED; }
void *libusb_dev_mem_alloc(Handle *h, size_t length) { return NULL; }
int libusb_dev_mem_free(Handle *h, void *buffer, size_t length) { return NOT_SUPPORTED; }
