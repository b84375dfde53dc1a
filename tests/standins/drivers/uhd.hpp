// driver=uhd: a B210 (model=b210), or an X310 with two TwinRX (model=twinrx).
// The files cited are in pothosware/SoapyUHD and EttusResearch/uhd.

#include "hardware.hpp"

namespace drivers {

class Usrp : public Hardware {
public:
    explicit Usrp(const Kwargs &args) : Hardware("uhd", args), twinRx(get(options, "model") == "twinrx") {
        for (size_t n = 0; n < 4; n++) antennas[n] = twinRx && n % 2 == 0 ? "RX1" : "RX2";
    }

    // SoapyUHDDevice.cpp, getHardwareInfo: UHD's own keys, among which there is no "serial".
    std::string getHardwareKey() const override { return twinRx ? "X310" : "B210"; }
    Kwargs getHardwareInfo() const override {
        return {{"mboard_serial", serial}, {"rx0_subdev_name", twinRx ? "TwinRX RX0" : "FE-RX2"}};
    }
    size_t getNumChannels(int) const override { return twinRx ? 4 : 2; }
    std::string getFrontendMapping(int) const override { return twinRx ? "A:0 A:1 B:0 B:1" : "A:A A:B"; }
    Names listAntennas(int, size_t) const override { return {twinRx ? "RX1" : "TX/RX", "RX2"}; }
    SoapySDR::Range getGainRange(int, size_t) const override { return {0, twinRx ? 93.0 : 76.0}; }

    // ad936x_manager.cpp turns a B210's IQ tracking on. SoapyUHDDevice.cpp, hasIQBalanceMode, looks
    // for the switch on the motherboard only, so the driver denies that there is any.
    bool hasIQBalanceMode(int, size_t) const override { return false; }
    bool hasDCOffsetMode(int, size_t) const override { return true; }
    bool hasGainMode(int, size_t) const override { return !twinRx; }

    // multi_usrp.cpp, tune_xx_subdev_and_dsp: a frequency out of range is clipped without an
    // error, and a 32-bit NCO makes up what the synthesiser misses.
    void setFrequency(int, size_t, double hz, const Kwargs &) override {
        const double step = (twinRx ? 200e6 : 32e6) / 0x1p32;
        frequency = std::round(std::clamp(hz, twinRx ? 10e6 : 50e6, 6e9) / step) * step;
        newPhases();
    }

    Names listClockSources() const override { return {"internal", "external", "gpsdo"}; }
    void setClockSource(Text name) override { locked = (clockSource = name) == "external"; }
    std::string getClockSource() const override { return clockSource; }
    Names listTimeSources() const override { return {"internal", "external", "gpsdo"}; }
    void setTimeSource(Text name) override { timeSource = name; }
    std::string getTimeSource() const override { return timeSource; }
    Names listSensors() const override { return {"ref_locked"}; }
    std::string readSensor(Text) const override { return "true"; }

    // SoapyUHDDevice.cpp, "Time support". The pulse comes at the computer's whole seconds.
    bool hasHardwareTime(Text what) const override { return what.empty() || what == "PPS"; }
    long long getHardwareTime(Text what) const override {
        const long long now = nowNs();
        return shift(now) + (what == "PPS" ? now - now % SECOND : now);
    }
    void setHardwareTime(long long ns, Text what) override {
        const long long now = nowNs();
        earlierShift = shift(now);
        shiftFrom = what == "PPS" ? now - now % SECOND + SECOND : now;
        laterShift = ns - shiftFrom;
    }

    // multi_usrp_rfnoc.cpp, get_gpio_banks: an RFNoC device adds the slot to each bank's name.
    Names listGPIOBanks() const override { return twinRx ? Names{"FP0A", "FP0B"} : Names{"FP0"}; }
    // SoapyUHDDevice.cpp, __splitBankName: "BANK:ATTR" writes any attribute, and "BANK" writes OUT.
    void writeGPIO(Text name, unsigned value, unsigned mask) override {
        const size_t colon = name.find(':');
        unsigned &bits = gpio.at(colon == name.npos ? "OUT" : name.substr(colon + 1));
        // gpio_atr_3000.cpp, set_gpio_out: it leaves out the pins that are under ATR control.
        if (&bits == &gpio.at("OUT")) mask &= ~gpio.at("CTRL");
        bits = (bits & ~mask) | (value & mask);
        driveNoise(readGPIO(name) & 1);
    }
    void writeGPIODir(Text bank, unsigned value, unsigned mask) override {
        writeGPIO(bank + ":DDR", value, mask);
    }
    // gpio_atr_3000.cpp: a pin whose CTRL bit is set follows the ATR registers, which hold zeros.
    unsigned readGPIO(Text) const override { return gpio.at("OUT") & gpio.at("DDR") & ~gpio.at("CTRL"); }

    size_t getStreamMTU(Stream *) const override { return twinRx ? 1996 : 2040; }
    int activateStream(Stream *, int flags, long long ns, size_t) override {
        const bool timed = flags & SOAPY_SDR_HAS_TIME;
        // super_recv_packet_handler.hpp, issue_stream_cmd.
        if (!timed && channels.size() > 1)
            throw std::runtime_error("several channels cannot start without a time");
        const long long now = nowNs(), start = timed ? ns - shift(now) : now;
        late = start < now;
        next = ticks(start);
        fraction = (start - timeOf(next)) * rate / SECOND;
        ncoPhase = 0;
        active = !late;
        return 0;
    }
    int readStream(Stream *, void *const *buffers, size_t limit, int &flags, long long &ns, long timeoutUs) override {
        flags = 0;
        // SoapyUHDDevice.cpp, readStream: a late command is a stream error, not a time error.
        if (std::exchange(late, false)) return SOAPY_SDR_STREAM_ERROR;
        if (active && overflowWanted()) {
            // b200_io_impl.cpp, handle_overflow: it starts again 10 ms from now, on any tick of
            // the master clock. ddc_chain.v then runs the NCO from phase 0.
            next = ticks(nowNs() + SECOND / 100);
            fraction = std::remainder(fraction + 3.0 / 8, 1);
            ncoPhase += M_PI / 2;
            return SOAPY_SDR_OVERFLOW;
        }
        flags = SOAPY_SDR_HAS_TIME;
        ns = timeOf(next) + std::llround(fraction * SECOND / rate) + shift(nowNs());
        return take(buffers, limit, timeoutUs);
    }

private:
    // twinrx_experts.cpp, twinrx_antenna_expert: either channel of a TwinRX takes either connector.
    int connector(size_t channel) const override {
        return twinRx ? channel / 2 * 2 + (antennas[channel] == "RX2") : channel;
    }
    // A B210 has one AD9361. Each channel of a TwinRX has synthesisers of its own.
    int oscillator(size_t channel) const override { return twinRx ? channel : 0; }
    long long shift(long long now) const { return now >= shiftFrom ? laterShift : earlierShift; }

    const bool twinRx;
    std::map<std::string, unsigned> gpio{{"OUT", 0}, {"DDR", 0}, {"CTRL", ~0u}};
    std::string clockSource = "internal", timeSource = "internal";
    long long earlierShift = 0, laterShift = -nowNs(), shiftFrom = 0;
    bool late = false;
};

inline SoapySDR::KwargsList findUsrps(const Kwargs &args) {
    const bool usb = get(args, "type", "b200") == "b200" && !args.count("addr");
    const bool ethernet = get(args, "type", "x300") == "x300";
    // x300_impl.cpp, x300_find: without an address it broadcasts, whatever serial is asked for.
    if (ethernet && !args.count("addr")) append("network.log", "broadcast");
    SoapySDR::KwargsList found;
    for (const Kwargs &radio : plugged("uhd")) {
        const std::string serial = radio.at("serial"), address = get(radio, "addr");
        if (get(radio, "model") == "twinrx") {
            if (!ethernet || get(args, "addr", address) != address) continue;
        } else {
            if (!usb) continue;
            // b200_impl.cpp, b200_find: it claims every B2xx to read its EEPROM, and skips those
            // that are claimed already.
            const Claim claim(serial);
            if (!claim.held) continue;
            sleepNs(1000000LL * std::stoi(get(radio, "eeprom_ms", "0")));
        }
        if (get(args, "serial", serial) == serial) found.push_back({{"serial", serial}});
    }
    return found;
}

static SoapySDR::Registry uhd("uhd", &findUsrps,
    [](const Kwargs &args) -> SoapySDR::Device * { return new Usrp(args); }, SOAPY_SDR_ABI_VERSION);

}  // namespace drivers
