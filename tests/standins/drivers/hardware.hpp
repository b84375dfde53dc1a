// What the imitations of real drivers share: the radio's hardware, and the signals at its inputs.
//
// A test plugs a radio in by writing SERIAL.radio into the folder that STANDIN_RADIOS names (see
// bench.py), so a station file needs no arguments that a real driver would not take.
//
// Every input carries one tone, or the common noise source in its place. Each cable adds a phase,
// and each oscillator takes a new one whenever it is tuned. The receiver is told of neither.

#pragma once

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.hpp>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <complex>
#include <fcntl.h>
#include <fstream>
#include <glob.h>
#include <mutex>
#include <stdexcept>
#include <sys/file.h>
#include <thread>
#include <unistd.h>
#include <utility>

namespace drivers {

using Names = std::vector<std::string>;
using Text = const std::string &;
using Sample = std::complex<float>;
using SoapySDR::Kwargs;
using SoapySDR::Stream;
// Values by the time from which they hold.
using History = std::map<long long, long long>;

constexpr long long SECOND = 1000000000;
// bench.py has the same: the tone's amplitude, and its frequency in cycles per sample.
constexpr double TONE_LEVEL = 0.25, TONE_CYCLES = 0.1837;

inline long long nowNs() {
    return std::chrono::nanoseconds(std::chrono::steady_clock::now().time_since_epoch()).count();
}

inline void sleepNs(long long ns) { std::this_thread::sleep_for(std::chrono::nanoseconds(ns)); }

inline std::string get(const Kwargs &args, Text key, Text otherwise = "") {
    return args.count(key) ? args.at(key) : otherwise;
}

inline std::string path(Text name) {
    const char *folder = std::getenv("STANDIN_RADIOS");
    return std::string(folder ? folder : "/dev/null") + "/" + name;
}

inline void append(Text name, Text line) { std::ofstream(path(name), std::ios::app) << line + "\n"; }

inline SoapySDR::ArgInfoList described(const Names &keys) {
    SoapySDR::ArgInfoList list(keys.size());
    for (size_t n = 0; n < keys.size(); n++) list[n].key = keys[n];
    return list;
}

// The radios of one driver that are plugged in.
inline SoapySDR::KwargsList plugged(Text driver) {
    SoapySDR::KwargsList radios;
    glob_t found{};
    glob(path("*.radio").c_str(), 0, nullptr, &found);
    for (size_t n = 0; n < found.gl_pathc; n++) {
        std::string line;
        std::getline(std::ifstream(found.gl_pathv[n]), line);
        const Kwargs radio = SoapySDR::KwargsFromString(line);
        if (get(radio, "driver") == driver) radios.push_back(radio);
    }
    globfree(&found);
    return radios;
}

inline SoapySDR::KwargsList findBySerial(Text driver, const Kwargs &args) {
    SoapySDR::KwargsList found;
    for (const Kwargs &radio : plugged(driver))
        if (get(args, "serial", radio.at("serial")) == radio.at("serial"))
            found.push_back({{"serial", radio.at("serial")}});
    return found;
}

// A claim on a USB interface, which one handle holds at a time among all processes.
class Claim {
public:
    explicit Claim(Text serial) : file(open(path(serial + ".radio").c_str(), O_RDONLY | O_CLOEXEC)) {
        held = flock(file, LOCK_EX | LOCK_NB) == 0;
    }
    ~Claim() { close(file); }
    bool held;

private:
    int file;
};

inline uint64_t mix(uint64_t x) {
    for (const uint64_t odd : {0x9e3779b97f4a7c15ull, 0xd6e8feb86659fd93ull, 0xc2b2ae3d27d4eb4full})
        x = (x ^ x >> 31) * odd;
    return x ^ x >> 32;
}

// White noise of about unit power that never repeats, as a function of the sample's number.
inline Sample white(uint64_t index) {
    const uint64_t bits = mix(index);
    const auto part = [=](int n) { return float(int16_t(bits >> 16 * n)) / 37837; };
    return {part(0) + part(1), part(2) + part(3)};
}

class Hardware : public SoapySDR::Device {
public:
    Hardware(Text driver, const Kwargs &args) : serial(get(args, "serial")), claim(serial) {
        for (const Kwargs &radio : plugged(driver))
            if (radio.at("serial") == serial) options = radio;
        if (options.empty() || !claim.held) throw std::runtime_error("no free device for " + serial);
        log("open");
        // The log grows with every opening, so each has other phases, and a test repeats exactly.
        seed = mix(number("first") + 1000 * std::ifstream(path(serial + ".log"), std::ios::ate).tellg());
    }
    ~Hardware() override { log("close"); }

    Names getStreamFormats(int, size_t) const override { return {SOAPY_SDR_CS16, SOAPY_SDR_CF32}; }
    std::string getNativeStreamFormat(int, size_t, double &scale) const override {
        scale = fullScale;
        return SOAPY_SDR_CS16;
    }
    void setGain(int, size_t channel, double db) override { gains[channel] = std::round(db); }
    double getGain(int, size_t channel) const override { return gains[channel]; }
    void setAntenna(int, size_t channel, Text name) override { antennas[channel] = name; }
    std::string getAntenna(int, size_t channel) const override { return antennas[channel]; }
    void setSampleRate(int, size_t, double hz) override { rate = hz; }
    double getSampleRate(int, size_t) const override { return rate; }
    double getFrequency(int, size_t) const override { return frequency; }

    Stream *setupStream(int, Text name, const std::vector<size_t> &list, const Kwargs &) override {
        floats = name == SOAPY_SDR_CF32;
        channels = list;
        return reinterpret_cast<Stream *>(this);
    }
    int deactivateStream(Stream *, int, long long) override {
        active = false;
        return 0;
    }

protected:
    // Which of the radio's connectors a channel hears, and which oscillator mixes it down.
    virtual int connector(size_t channel) const { return channel; }
    virtual int oscillator(size_t) const { return 0; }

    double number(Text key, double otherwise = 0) const {
        return options.count(key) ? std::stod(options.at(key)) : otherwise;
    }
    bool packaged() const { return get(options, "build") == "debian"; }
    void log(Text line) const { append(serial + ".log", line); }
    long long ticks(long long ns) const { return SoapySDR::timeNsToTicks(ns, rate); }
    long long timeOf(long long tick) const { return SoapySDR::ticksToTimeNs(tick, rate); }
    bool overflowWanted() const { return unlink(path(serial + ".overflow").c_str()) == 0; }

    void newPhases() {
        const std::lock_guard<std::mutex> lock(mutex);
        tunings.emplace(nowNs(), tunings.size());
    }
    // The noise source of the whole station hangs on this radio's switch.
    void driveNoise(bool on) {
        if (on != driving) append("noise", std::to_string(nowNs()) + (on ? " 1" : " 0"));
        driving = on;
    }

    // Waits until the samples from `next` on have been taken, and returns how many it wrote.
    int take(void *const *buffers, long long count, long timeoutUs) {
        count = std::min(count, ticks(nowNs() + 1000 * timeoutUs) - next);
        if (!active || count < 1) {
            sleepNs(1000 * timeoutUs);
            return SOAPY_SDR_TIMEOUT;
        }
        sleepNs(timeOf(next + count) - nowNs());
        History switchings{{0, 0}};
        std::ifstream file(path("noise"));
        for (long long ns, on; file >> ns >> on;) switchings[ns] = on;
        const std::lock_guard<std::mutex> lock(mutex);
        const bool noisy = valueAtNext(switchings, count);
        const long long tuning = valueAtNext(tunings, count);

        common.resize(count);
        noisy ? fillNoise() : fillTone();
        // On its own reference, a radio is off by some parts in 10⁸.
        if (!locked) rotate(50 * (1 + number("first")) / rate, 0);
        for (size_t n = 0; n < channels.size(); n++) {
            const int input = number("first") + connector(channels[n]);
            const double mixer = mix(seed + 64 * tuning + oscillator(channels[n])) % 6283 / 1000.0;
            const double phase = (noisy ? 0 : input) + 2.4 * input * input + mixer + ncoPhase;
            store(buffers[n], std::polar<float>(1, phase), input);
        }
        next += count;
        return count;
    }

    const std::string serial;
    Kwargs options;
    std::vector<size_t> channels;
    mutable std::map<size_t, std::string> antennas;
    double rate = 1e6, frequency = 0, fullScale = 32768, ncoPhase = 0;
    // The next sample is taken at this many sample periods since the computer started.
    long long next = 0;
    double fraction = 0;
    bool active = false, locked = false;

private:
    // Shortens `count`, so that the value holds for all of the read.
    long long valueAtNext(const History &history, long long &count) const {
        auto later = history.upper_bound(timeOf(next));
        if (later != history.end()) count = std::clamp(ticks(later->first) - next, 1LL, count);
        return (--later)->second;
    }

    void rotate(double cycles, double offset) {
        const double turns = std::fmod(static_cast<long double>(cycles) * next, 1) + cycles * offset;
        std::complex<double> turn = std::polar(1.0, 2 * M_PI * turns);
        const std::complex<double> step = std::polar(1.0, 2 * M_PI * cycles);
        for (Sample &value : common) {
            value *= Sample(turn);
            turn *= step;
        }
    }
    void fillTone() {
        std::fill(common.begin(), common.end(), Sample(TONE_LEVEL));
        rotate(TONE_CYCLES, fraction);
    }
    // Noise over 90% of the band, through a windowed sinc that is centred on the sampling instant.
    void fillNoise() {
        constexpr int HALF = 12;
        std::vector<Sample> source(common.size() + 2 * HALF);
        for (size_t n = 0; n < source.size(); n++) source[n] = white(next - HALF + n);
        std::fill(common.begin(), common.end(), 0);
        for (int tap = 0; tap <= 2 * HALF; tap++) {
            const double x = M_PI * (tap - HALF - fraction) + 1e-9;
            const float weight = 0.1 * std::sin(0.9 * x) / x * std::pow(std::cos(x / (2 * HALF + 2)), 2);
            for (size_t n = 0; n < common.size(); n++) common[n] += weight * source[n + tap];
        }
    }
    void store(void *buffer, Sample gain, uint64_t input) const {
        for (size_t n = 0; n < common.size(); n++) {
            const Sample value = gain * common[n] + 0.002f * white((input + 1 << 50) + next + n);
            if (floats) {
                static_cast<Sample *>(buffer)[n] = value;
                continue;
            }
            static_cast<int16_t *>(buffer)[2 * n] = value.real() * fullScale;
            static_cast<int16_t *>(buffer)[2 * n + 1] = value.imag() * fullScale;
        }
    }

    const Claim claim;
    mutable std::map<size_t, double> gains;
    History tunings{{0, 0}};
    std::vector<Sample> common;
    std::mutex mutex;
    uint64_t seed = 0;
    bool floats = false, driving = false;
};

}  // namespace drivers
