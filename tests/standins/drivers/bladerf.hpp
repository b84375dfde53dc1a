// driver=bladerf: a bladeRF 2.0, with SoapyBladeRF from master, or with Debian's 0.4.1
// (build=debian). The files, issues and pull requests cited are in pothosware/SoapyBladeRF.

#include "hardware.hpp"

namespace drivers {

class BladeRf : public Hardware {
public:
    explicit BladeRf(const Kwargs &args) : Hardware("bladerf", args) { fullScale = 2048; }

    std::string getHardwareKey() const override { return "bladerf2"; }
    Kwargs getHardwareInfo() const override { return {{"serial", serial}}; }
    size_t getNumChannels(int) const override { return 2; }
    Names listAntennas(int, size_t) const override { return {"RX"}; }
    std::string getAntenna(int, size_t) const override { return "RX"; }
    SoapySDR::Range getGainRange(int, size_t) const override { return {-15, 60}; }
    bool hasGainMode(int, size_t) const override { return true; }
    void setGainMode(int, size_t channel, bool automatic) override { manual[channel] = !automatic; }
    bool getGainMode(int, size_t channel) const override { return !manual[channel]; }
    void setFrequency(int, size_t, double hz, const Kwargs &) override {
        if (hz < 70e6 || hz > 6e9) throw std::runtime_error("setFrequency(RF) out of range");
        frequency = std::floor(hz);
        newPhases();
    }

    // bladeRF_Settings.cpp on master. Issue 36 is about their absence in 0.4.1.
    Names listClockSources() const override { return packaged() ? Names{} : Names{"internal", "ref_in"}; }
    void setClockSource(Text name) override { locked = !packaged() && name == "ref_in"; }
    std::string getClockSource() const override { return packaged() ? "" : locked ? "ref_in" : "internal"; }

    // Pull request 51 added the bias tees. They read back as "false" always (pull request 68).
    SoapySDR::ArgInfoList getSettingInfo() const override {
        return described(packaged() ? Names{"loopback"} : Names{"loopback", "biastee_tx", "biastee_rx"});
    }
    void writeSetting(Text key, Text value) override {
        if (packaged() && key != "loopback") throw std::runtime_error("unknown setting " + key);
        if (key == "biastee_tx") driveNoise(value == "true");
    }
    std::string readSetting(Text) const override { return "false"; }

    // bladeRF_Settings.cpp, setHardwareTime: it restarts the counter through the FPGA's timestamp
    // bit, and leaves that bit set even if the stream expects no metadata.
    bool hasHardwareTime(Text what) const override { return what.empty(); }
    long long getHardwareTime(Text) const override { return offset + (metadata ? nowNs() - zero : 0); }
    void setHardwareTime(long long ns, Text) override {
        if (!metadata) log("metadata among the samples");
        zero = timeOf(ticks(nowNs()));
        offset = ns;
    }

    // bladeRF_Streaming.cpp, setupStream. Pull request 47 added `meta`, which is off for two channels.
    SoapySDR::ArgInfoList getStreamArgsInfo(int, size_t) const override {
        return described(packaged() ? Names{"buffers"} : Names{"buffers", "meta"});
    }
    Stream *setupStream(int direction, Text name, const std::vector<size_t> &list, const Kwargs &args) override {
        if (list != std::vector<size_t>{0} && list != std::vector<size_t>{0, 1})
            throw std::runtime_error("setupStream invalid channel selection");
        const std::string mode = get(args, "meta", "auto");
        metadata = packaged() || mode == "meta" || (mode == "auto" && list.size() == 1);
        return Hardware::setupStream(direction, name, list, args);
    }
    size_t getStreamMTU(Stream *) const override { return 4096; }

    // Activation only queues a command. The first read carries it out, and clears its time.
    int activateStream(Stream *, int flags, long long ns, size_t) override {
        start = flags & SOAPY_SDR_HAS_TIME && metadata ? ns - offset + zero : 0;
        next = 0;
        active = true;
        return 0;
    }
    int readStream(Stream *, void *const *buffers, size_t limit, int &flags, long long &ns, long timeoutUs) override {
        flags = SOAPY_SDR_HAS_TIME;
        if (std::exchange(overran, false)) return SOAPY_SDR_OVERFLOW;
        if (start && start < nowNs()) return start = 0, SOAPY_SDR_TIME_ERROR;
        const bool waiting = start;
        if (!next) next = ticks(waiting ? std::exchange(start, 0) : nowNs());
        // Issues 26 and 46: with metadata, two channels overrun after every 254 samples.
        const bool faulty = metadata && channels.size() == 2;
        ns = offset + (metadata ? timeOf(next) - zero : 0);
        const int count = take(buffers, std::min<size_t>(limit, faulty ? 254 : 4096), timeoutUs);
        if (count < 0 && waiting) next = 0;
        if (count > 0 && (faulty || overflowWanted())) {
            next += faulty ? 1 : 5 * 4096;
            // The overrun is reported by the following call, and without metadata not at all.
            overran = metadata;
        }
        return count;
    }

private:
    mutable std::map<size_t, bool> manual;
    long long zero = nowNs(), offset = 0, start = 0;
    bool metadata = true, overran = false;
};

static SoapySDR::Registry bladerf("bladerf", [](const Kwargs &args) { return findBySerial("bladerf", args); },
    [](const Kwargs &args) -> SoapySDR::Device * { return new BladeRf(args); }, SOAPY_SDR_ABI_VERSION);

}  // namespace drivers
