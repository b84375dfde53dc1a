// driver=airspy, hackrf and sdrplay: how each takes its sample rate and its gain. They log what
// their hardware then really does.

#include "hardware.hpp"

namespace drivers {

class OneChannel : public Hardware {
public:
    using Hardware::Hardware;
    size_t getNumChannels(int) const override { return 1; }
    void setFrequency(int, size_t, double hz, const Kwargs &) override { frequency = hz; }
    // SoapySDR's own code spreads an overall gain over the elements, and sums them again.
    void setGain(int direction, size_t channel, double db) override { SoapySDR::Device::setGain(direction, channel, db); }
    double getGain(int direction, size_t channel) const override { return SoapySDR::Device::getGain(direction, channel); }
    double getGain(int, size_t, Text name) const override { return elements[name]; }
    int activateStream(Stream *, int, long long, size_t) override {
        next = ticks(nowNs());
        active = true;
        return 0;
    }
    int readStream(Stream *, void *const *buffers, size_t limit, int &flags, long long &, long timeoutUs) override {
        flags = 0;
        return take(buffers, limit, timeoutUs);
    }

protected:
    mutable std::map<std::string, int> elements;
};

// SoapyAirspy, Settings.cpp: any rate is stored and read back. The radio runs at one of its own.
class Airspy : public OneChannel {
public:
    explicit Airspy(const Kwargs &args) : OneChannel("airspy", args) {}
    std::vector<double> listSampleRates(int, size_t) const override { return {10e6, 2.5e6}; }
    void setSampleRate(int, size_t, double hz) override {
        askedRate = hz;
        rate = number("real_rate", hz == 2.5e6 ? hz : 10e6);
    }
    double getSampleRate(int, size_t) const override { return askedRate; }

private:
    double askedRate = 0;
};

// SoapyHackRF, HackRF_Settings.cpp, and libhackrf, which clears the low bits of both gains.
class HackRf : public OneChannel {
public:
    explicit HackRf(const Kwargs &args) : OneChannel("hackrf", args) {}
    std::vector<double> listSampleRates(int, size_t) const override { return {1e6, 2e6, 3e6}; }
    Names listGains(int, size_t) const override { return {"LNA", "AMP", "VGA"}; }
    SoapySDR::Range getGainRange(int, size_t, Text name) const override {
        return {0, name == "LNA" ? 40.0 : name == "AMP" ? 14.0 : 62.0};
    }
    void setGain(int, size_t, double db) override {
        const int whole = db, amp = whole > 51 ? 14 : 0, rest = whole - amp;
        const int vga = whole > 65 ? rest * 40.0 / 62 : rest / 3 & ~1, lna = rest - vga;
        elements = {{"LNA", lna}, {"AMP", amp}, {"VGA", vga}};
        log(std::to_string((lna & ~7) + amp + (vga & ~1)));
    }
};

// SoapySDRPlay3, Settings.cpp: both elements are reductions. These are the ranges of an RSP1A.
class SdrPlay : public OneChannel {
public:
    explicit SdrPlay(const Kwargs &args) : OneChannel("sdrplay", args) { elements = {{"IFGR", 50}, {"RFGR", 0}}; }
    Names listGains(int, size_t) const override { return {"IFGR", "RFGR"}; }
    SoapySDR::Range getGainRange(int, size_t, Text name) const override {
        return name == "IFGR" ? SoapySDR::Range(20, 59) : SoapySDR::Range(0, 9);
    }
    void setGain(int, size_t, Text name, double value) override {
        elements[name] = value;
        log(name + " " + std::to_string(elements[name]));
    }
};

template <class Radio> SoapySDR::Device *made(const Kwargs &args) { return new Radio(args); }

static SoapySDR::Registry airspy("airspy", [](const Kwargs &args) { return findBySerial("airspy", args); }, &made<Airspy>, SOAPY_SDR_ABI_VERSION);
static SoapySDR::Registry hackrf("hackrf", [](const Kwargs &args) { return findBySerial("hackrf", args); }, &made<HackRf>, SOAPY_SDR_ABI_VERSION);
static SoapySDR::Registry sdrplay("sdrplay", [](const Kwargs &args) { return findBySerial("sdrplay", args); }, &made<SdrPlay>, SOAPY_SDR_ABI_VERSION);

}  // namespace drivers
