// A generic SoapySDR driver without a radio. soapy.py builds it and explains its arguments.
// The same module holds the imitations of real drivers, from drivers/.
//
// The signal is a function of the computer's real time, which all stand-ins share as real radios
// share the sky. Timestamps come from the device's own clock, which has to be set.

#include "drivers/bladerf.hpp"
#include "drivers/lime.hpp"
#include "drivers/small.hpp"
#include "drivers/uhd.hpp"

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.hpp>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstring>
#include <fstream>
#include <mutex>
#include <random>
#include <stdexcept>
#include <thread>
#include <unistd.h>

namespace {

using Names = std::vector<std::string>;
using Text = const std::string &;
using SoapySDR::Kwargs;
constexpr long long SECOND = 1000000000, COUNT_PERIOD = 30011, CODE_STEP = 1009;

long long worldNs() {
    return std::chrono::nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count();
}

void sleepNs(long long ns) { std::this_thread::sleep_for(std::chrono::nanoseconds(ns)); }

std::vector<int16_t> load(Text path) {
    std::ifstream file(path, std::ios::binary | std::ios::ate);
    std::vector<int16_t> values(file ? size_t(file.tellg()) / 2 : 0);
    file.seekg(0).read(reinterpret_cast<char *>(values.data()), 2 * values.size());
    return values;
}

class StandIn : public SoapySDR::Device {
public:
    explicit StandIn(const Kwargs &given) : args(given), soak(number("soak")) {
        if (exists("unplugged")) throw std::runtime_error("no such device");
        table = load(text("table"));
        noiseTable = load(text("noise_table"));
        if (text("clock") != "gps") clockShift = -worldNs() + number("first") * SECOND / 7;
        note("open");
        jumps = 1000 * std::ifstream(path("log"), std::ios::ate).tellg();
    }
    ~StandIn() override { note("close"); }

    std::string getHardwareKey() const override { return "StandIn"; }
    Kwargs getHardwareInfo() const override { return {{"serial", text("true_serial", text("serial"))}}; }
    size_t getNumChannels(int) const override { return number("channels", 1); }

    Names getStreamFormats(int, size_t) const override { return {text("format", "CS16"), "CF32"}; }
    std::string getNativeStreamFormat(int, size_t, double &fullScale) const override {
        fullScale = number("full_scale", 32768);
        return text("format", "CS16");
    }

    Names listAntennas(int, size_t) const override { return {"TX/RX", "RX2"}; }
    void setAntenna(int, size_t channel, Text name) override { antennas[channel] = name; }
    std::string getAntenna(int, size_t channel) const override { return antennas[channel]; }
    bool hasGainMode(int, size_t) const override { return true; }
    void setGainMode(int, size_t, bool automatic) override { agc = automatic; }
    bool getGainMode(int, size_t) const override { return agc; }
    bool hasDCOffsetMode(int, size_t) const override { return !number("no_dc_mode"); }
    void setDCOffsetMode(int, size_t, bool automatic) override { dcRemoved = automatic && !number("no_dc_mode"); }
    bool hasIQBalanceMode(int, size_t) const override { return true; }
    void setIQBalance(int, size_t, const std::complex<double> &) override { note("IQ upset"); }
    bool getIQBalanceMode(int, size_t) const override { return number("iq_tracking"); }
    SoapySDR::Range getGainRange(int, size_t) const override { return {0, 70}; }
    void setGain(int, size_t channel, double db) override {
        if (!agc) gains[channel] = std::round(db);
        change(&State::settings, ++settings);
    }
    double getGain(int, size_t channel) const override { return gains[channel]; }
    void setBandwidth(int, size_t, double hz) override { bandwidth = rounded(hz, 1000); }
    double getBandwidth(int, size_t) const override { return bandwidth; }
    void setSampleRate(int, size_t, double hz) override { rate = rounded(hz, number("rate_step", 1)); }
    double getSampleRate(int, size_t) const override { return rate; }

    void setFrequency(int, size_t, double hz, const Kwargs &) override {
        const double limit = number("max_hz", 6e9);
        if (hz > limit && !number("clamp")) throw std::runtime_error("frequency out of range");
        frequency = rounded(std::min(hz, limit), number("frequency_step", 1));
        change(&State::megahertz, std::llround(frequency / 1e6) % 16);
        change(&State::settings, ++settings);
    }
    double getFrequency(int, size_t) const override { return frequency; }

    Names listClockSources() const override { return {"internal", "external"}; }
    void setClockSource(Text name) override { if (!number("deaf")) clockSource = name; }
    std::string getClockSource() const override { return clockSource; }
    Names listTimeSources() const override { return {"none", "external"}; }
    void setTimeSource(Text name) override { timeSource = name; }
    std::string getTimeSource() const override { return timeSource; }
    Names listSensors() const override { return {"ref_locked"}; }
    std::string readSensor(Text) const override { return number("unlocked") ? "false" : "true"; }

    bool hasHardwareTime(Text) const override { return text("clock") != "none"; }
    long long getHardwareTime(Text what) const override {
        const long long now = worldNs();
        return shift() + (what == "PPS" ? lastPulse(now) : now);
    }
    void setHardwareTime(long long ns, Text what) override {
        if (text("clock") == "gps" || text("clock") == "fixed") return;
        const long long now = worldNs();
        clockShift = shift();
        shiftFrom = what == "PPS" ? lastPulse(now) + SECOND : now;
        nextShift = ns - shiftFrom;
    }

    SoapySDR::ArgInfoList getSettingInfo() const override {
        return drivers::described(number("no_dithering") ? Names{"noise"} : Names{"dithering", "noise"});
    }
    void writeSetting(Text key, Text value) override {
        if (key == "dithering") dithering = value;
        if (key == "noise") switchNoise(value == "true");
    }
    std::string readSetting(Text key) const override {
        if (key == "noise") return noise ? "true" : "false";
        return key == "dithering" && !number("no_dithering") ? dithering : "";
    }
    // The noise source hangs on pin 3, which has to be made an output.
    Names listGPIOBanks() const override { return {"FP0"}; }
    unsigned readGPIO(Text) const override { return levels & outputs; }
    unsigned readGPIODir(Text) const override { return outputs; }
    void writeGPIO(Text, unsigned value) override { switchNoise((levels = value) & outputs & 8); }
    void writeGPIODir(Text, unsigned value) override { switchNoise(levels & (outputs = value) & 8); }

    SoapySDR::Stream *setupStream(int, Text name, const std::vector<size_t> &list, const Kwargs &options) override {
        if (list.size() > size_t(number("stream_channels", list.size()))) throw std::runtime_error("invalid selection");
        if (!options.empty()) note(SoapySDR::KwargsToString(options));
        format = name;
        channels = list;
        return reinterpret_cast<SoapySDR::Stream *>(this);
    }
    size_t getStreamMTU(SoapySDR::Stream *) const override { return number("mtu", 8192); }

    int activateStream(SoapySDR::Stream *, int flags, long long ns, size_t) override {
        const bool timed = flags & SOAPY_SDR_HAS_TIME;
        if (timed && text("timed_start") == "unsupported") return SOAPY_SDR_NOT_SUPPORTED;
        if (timed && text("timed_start") == "throws") throw std::runtime_error("no timed start");
        sleepNs(1000000 * number("activation_ms"));
        const long long start = timed ? ns - shift() : worldNs();
        tooLate = timed && start < worldNs();
        next = ticks(start) + number("late");
        served = 0;
        jumps++;
        if (soak) stampError = 0;
        active = !number("starts_once") || !std::exchange(started, true);
        return 0;
    }
    int deactivateStream(SoapySDR::Stream *, int, long long) override {
        active = false;
        return 0;
    }

    int readStream(SoapySDR::Stream *stream, void *const *buffers, size_t limit, int &flags,
                   long long &ns, long timeoutUs) override {
        flags = 0;
        if (tooLate) return SOAPY_SDR_TIME_ERROR;
        long long count = std::min(limit, getStreamMTU(stream));
        if (number("short_reads")) count = 1 + random() % count;
        if (!text("fault").empty() && !faulted) {
            if (served < number("at")) count = std::min(count, number("at") - served);
            else if (const int code = plannedFault()) return code;
        }
        if (const int code = soak && active ? orderedFault() : 0) return code;
        const long long wait = number("unpaced") ? 0 : SoapySDR::ticksToTimeNs(next + count, rate) - worldNs();
        if (!active || wait > 1000 * timeoutUs) {
            sleepNs(1000 * timeoutUs);
            return SOAPY_SDR_TIMEOUT;
        }
        if (-wait > 1000000 * number("buffer_ms", 200)) {
            next = ticks(worldNs());
            return SOAPY_SDR_OVERFLOW;
        }
        sleepNs(wait);

        const State state = stateFor(count);
        for (size_t n = 0; n < channels.size(); n++) fill(buffers[n], channels[n], count, state);
        spoil.clear();
        if (text("clock") != "none") {
            flags = SOAPY_SDR_HAS_TIME;
            if (!frozen) stamp = SoapySDR::ticksToTimeNs(next + stampError, rate) + shift();
            ns = stamp;
        }
        next += count;
        served += count;
        return count;
    }

private:
    struct State { long long noise = 0, megahertz = 0, settings = 0; };

    std::string text(Text key, Text otherwise = "") const {
        return args.count(key) ? args.at(key) : otherwise;
    }
    long long number(Text key, long long otherwise = 0) const {
        return args.count(key) ? std::llround(std::stod(args.at(key))) : otherwise;
    }
    static double rounded(double value, double step) { return std::round(value / step) * step; }
    long long ticks(long long ns) const { return SoapySDR::timeNsToTicks(ns, rate); }
    std::string path(Text name) const { return text("folder") + "/" + text("serial") + "." + name; }
    bool exists(Text name) const { return args.count("folder") && std::ifstream(path(name)).good(); }
    void note(Text line, Text name = "log") const {
        if (args.count("folder")) std::ofstream(path(name), std::ios::app) << line << "\n";
    }

    long long shift() const { return shiftFrom && worldNs() >= shiftFrom ? nextShift : clockShift; }
    long long lastPulse(long long now) const {
        if (timeSource != "external" || number("no_pulse")) return SECOND;
        return now - (now - 1000000 * number("pulse_ms")) % SECOND;
    }

    void switchNoise(bool on) {
        if ((on && number("stuck_switch")) || (on != noise && stuckOnce.exchange(false))) return;
        if (soak) std::ofstream(text("folder") + "/noise", std::ios::app) << worldNs() << " " << on << "\n";
        if (on != noise) note(on ? "noise on" : "noise off");
        noise = on;
        change(&State::noise, on);
    }
    // A change reaches the samples that are taken from now on, not those that are queued.
    void change(long long State::*what, long long value) {
        const std::lock_guard<std::mutex> lock(mutex);
        State state = states.rbegin()->second;
        state.*what = value;
        states[worldNs()] = state;
    }
    State stateFor(long long &count) {
        const std::lock_guard<std::mutex> lock(mutex);
        auto later = states.upper_bound(SoapySDR::ticksToTimeNs(next, rate));
        if (later != states.end()) count = std::clamp(ticks(later->first) - next, 1LL, count);
        State state = (--later)->second;
        if (soak) state.noise = sharedNoise(count);
        return state;
    }
    bool sharedNoise(long long &count) {
        std::ifstream file(text("folder") + "/noise");
        file.seekg(switchingsRead);
        for (long long ns, on; file >> ns >> on; switchingsRead = file.tellg()) switchings[ns] = on;
        auto later = switchings.upper_bound(SoapySDR::ticksToTimeNs(next, rate));
        if (later != switchings.end()) count = std::clamp(ticks(later->first) - next, 1LL, count);
        return (--later)->second;
    }

    int plannedFault() {
        faulted = true;
        if (exists("faulted")) return 0;
        note("", "faulted");
        return fault(text("fault"), number("lose"));
    }
    int orderedFault() {
        std::string kind;
        long long lose;
        if (!(std::ifstream(path("fault")) >> kind >> lose)) return 0;
        unlink(path("fault").c_str());
        // Without timestamps, nothing could show these faults, which the driver does not report.
        if (kind == "gap" && (frozen || text("clock") == "none")) kind = "overflow";
        if (kind == "junk" && frozen) kind = "error";
        return fault(kind, lose);
    }
    int fault(Text kind, long long lose) {
        if (kind == "nan" || kind == "clip") spoil = kind;
        else if (kind == "switch") stuckOnce = true;
        else jumps++;
        if (kind == "overflow" || kind == "gap") next += lose;
        if (kind == "overflow") return SOAPY_SDR_OVERFLOW;
        if (kind == "error") return SOAPY_SDR_CORRUPTION;
        if (kind == "junk") stampError = lose;
        if (kind == "still") frozen = true;
        if (kind == "stall") active = false;
        if (kind == "hang") sleepNs(600 * SECOND);
        if (kind == "crash") _exit(9);
        if (kind == "unplug") {
            note("", "unplugged");
            throw std::runtime_error("USB transfer failed");
        }
        return 0;
    }

    void fill(void *buffer, size_t channel, long long count, State state) {
        scratch.resize(2 * count);
        int16_t *out = format == SOAPY_SDR_CS16 ? static_cast<int16_t *>(buffer) : scratch.data();
        const auto &source = state.noise && !noiseTable.empty() ? noiseTable : table;
        const long long period = source.size() / 2 / getNumChannels(SOAPY_SDR_RX);
        for (long long done = 0, part; period && done < count; done += part) {
            const long long from = (next + done + soak * CODE_STEP * state.megahertz) % period;
            part = std::min(count - done, period - from);
            std::memcpy(out + 2 * done, &source[2 * (channel * period + from)], 4 * part);
        }
        const int label = number("first") + channel + 512 * state.noise + 1024 * state.megahertz;
        for (long long n = 0; !period && n < count; n++) {
            out[2 * n] = (next + n) % COUNT_PERIOD;
            out[2 * n + 1] = label;
        }
        if (soak) turn(out, count, drivers::mix(number("first") + channel + (jumps << 8) + (state.settings << 40)));
        if (const long long size = dcRemoved ? 0 : number("dc")) {
            const drivers::Sample offset = std::polar<float>(size, drivers::mix(1 + number("first") + channel) % 6283 / 1000.f);
            for (long long n = 0; n < 2 * count; n++) out[n] += std::lround(n % 2 ? offset.imag() : offset.real());
        }
        if (spoil == "clip" && !channel) std::fill_n(out, std::min(2 * count, 8LL), INT16_MAX);
        const float scale = 1.0f / number("full_scale", 32768);
        if (format == SOAPY_SDR_CF32)
            std::transform(out, out + 2 * count, static_cast<float *>(buffer), [=](int16_t v) { return v * scale; });
        if (format == SOAPY_SDR_CF32 && !channel && spoil == "nan") *static_cast<float *>(buffer) = NAN;
        if (format == SOAPY_SDR_CS8) std::copy_n(out, 2 * count, static_cast<int8_t *>(buffer));
    }

    static void turn(int16_t *pairs, long long count, uint64_t bits) {
        const drivers::Sample phasor = std::polar(1.f, bits % 6283 / 1000.f);
        for (int16_t *pair = pairs; pair < pairs + 2 * count; pair += 2) {
            const drivers::Sample value = phasor * drivers::Sample(pair[0], pair[1]);
            pair[0] = std::lround(value.real());
            pair[1] = std::lround(value.imag());
        }
    }

    const Kwargs args;
    const bool soak;
    std::vector<int16_t> table, noiseTable, scratch;
    std::vector<size_t> channels;
    mutable std::map<size_t, double> gains;
    mutable std::map<size_t, std::string> antennas;
    std::map<long long, State> states{{0, {}}};
    drivers::History switchings{{0, 0}};
    std::mutex mutex;
    std::minstd_rand random{1};
    std::string format, spoil, clockSource = "internal", timeSource = "none", dithering = "true";
    double rate = 1e6, frequency = 0, bandwidth = 0;
    long long clockShift = 0, nextShift = 0, shiftFrom = 0;
    long long next = 0, served = 0, stamp = 0, stampError = 0;
    long long jumps = 0, settings = 0, switchingsRead = 0;
    std::atomic<bool> stuckOnce{false};
    unsigned levels = 0, outputs = 0;
    bool agc = true, noise = false, dcRemoved = false;
    bool active = false, started = false, tooLate = false, faulted = false, frozen = false;
};

SoapySDR::KwargsList find(const Kwargs &args) {
    if (!args.count("serial")) return {{{"serial", "a"}}, {{"serial", "b"}}};
    return args.at("serial") == "absent" ? SoapySDR::KwargsList{} : SoapySDR::KwargsList{args};
}

SoapySDR::Device *make(const Kwargs &args) { return new StandIn(args); }

SoapySDR::Registry registry("standin", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
