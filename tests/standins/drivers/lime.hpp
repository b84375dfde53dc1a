// driver=lime: a LimeSDR-USB, with LimeSuite 23.10, or with Debian's 22.09 (build=debian).
// The files cited are in myriadrf/LimeSuite.

#include "hardware.hpp"

namespace drivers {

class Lime : public Hardware {
public:
    explicit Lime(const Kwargs &args) : Hardware("lime", args) { fullScale = 32767; }

    std::string getHardwareKey() const override { return "LimeSDR-USB"; }
    size_t getNumChannels(int) const override { return 2; }
    Names listAntennas(int, size_t) const override { return {"NONE", "LNAH", "LNAL", "LNAW", "LB1", "LB2"}; }
    SoapySDR::Range getGainRange(int, size_t) const override { return {-12, 61}; }
    bool hasDCOffsetMode(int, size_t) const override { return true; }

    // SoapyLMS7/Settings.cpp: getSampleRate gives what the clock generator makes, but every time
    // is converted with the rate that was asked for.
    void setSampleRate(int, size_t, double hz) override {
        askedRate = hz;
        rate = hz * (1 - number("rate_error", 1e-8));
    }
    void setFrequency(int, size_t, double hz, const Kwargs &) override {
        if (hz > 3.8e9) throw std::runtime_error("SoapyLMS7::setFrequency() failed");
        frequency = hz;
        newPhases();
    }

    // Pull request 373 added the clock sources, after 22.09.
    Names listClockSources() const override { return packaged() ? Names{} : Names{"internal", "external"}; }
    void setClockSource(Text name) override { locked = !packaged() && name == "external"; }
    std::string getClockSource() const override { return packaged() ? "" : locked ? "external" : "internal"; }

    // Streamer.cpp, GetHardwareTimestamp: the counter is held at 0 unless the radio streams, and
    // what setHardwareTime stores never reaches the timestamps of the samples.
    bool hasHardwareTime(Text what) const override { return what.empty(); }
    long long getHardwareTime(Text) const override { return active ? stamp(next) : 0; }

    // SoapyLMS7/Settings.cpp, "GPIO API". The masked writes are SoapySDR's own.
    Names listGPIOBanks() const override { return {"MAIN"}; }
    unsigned readGPIO(Text) const override { return levels & outputs; }
    unsigned readGPIODir(Text) const override { return outputs; }
    void writeGPIO(Text, unsigned value) override { driveNoise((levels = value) & outputs & 1); }
    void writeGPIODir(Text, unsigned value) override { driveNoise(levels & (outputs = value) & 1); }

    // SoapyLMS7/Streaming.cpp: a new stream's channels are calibrated, one after the other, when
    // it is first activated. A timed start only discards the samples before that count.
    Stream *setupStream(int direction, Text name, const std::vector<size_t> &list, const Kwargs &args) override {
        uncalibrated = get(args, "skipCal") == "true" ? 0 : list.size();
        return Hardware::setupStream(direction, name, list, args);
    }
    size_t getStreamMTU(Stream *) const override { return 1020; }
    int activateStream(Stream *, int flags, long long ns, size_t) override {
        if (uncalibrated) log("calibrated");
        sleepNs(1000000 * (50 * std::exchange(uncalibrated, 0) + number("start_ms")));
        // Streamer.cpp, AlignRxRF: only with alignPhase do the two channels' dividers start alike.
        newPhases();
        zero = ticks(nowNs());
        next = zero + (flags & SOAPY_SDR_HAS_TIME ? SoapySDR::timeNsToTicks(ns, askedRate) : 0);
        active = true;
        return 0;
    }
    int readStream(Stream *, void *const *buffers, size_t limit, int &flags, long long &ns, long timeoutUs) override {
        // Only readStreamStatus reports an overflow. Here the time jumps by whole packets.
        if (active && overflowWanted()) next += 20 * 1020;
        flags = SOAPY_SDR_HAS_TIME;
        ns = stamp(next);
        return take(buffers, limit, timeoutUs);
    }

private:
    int oscillator(size_t channel) const override { return channel; }
    long long stamp(long long tick) const { return SoapySDR::ticksToTimeNs(tick - zero, askedRate); }

    double askedRate = 0;
    long long zero = 0;
    size_t uncalibrated = 0;
    unsigned levels = 0, outputs = 0;
};

static SoapySDR::Registry lime("lime", [](const Kwargs &args) { return findBySerial("lime", args); },
    [](const Kwargs &args) -> SoapySDR::Device * { return new Lime(args); }, SOAPY_SDR_ABI_VERSION);

}  // namespace drivers
