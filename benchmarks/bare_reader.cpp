// The least that reading radios can cost: a thread for each, which reads into a ring of 3 s.
// radio_cost.py builds it and measures it. It runs until it is killed.

#include <SoapySDR/Device.hpp>

#include <cstdio>
#include <cstdlib>
#include <thread>
#include <vector>

struct Reader {
    SoapySDR::Device *radio;
    SoapySDR::Stream *stream;
    size_t size, mtu, length;
    std::vector<char> ring;
};

static void read(Reader &reader) {
    auto &[radio, stream, size, mtu, length, ring] = reader;
    radio->activateStream(stream);
    for (size_t at = 0;; at %= length) {
        void *buffer = &ring[size * at];
        int flags;
        long long timeNs;
        const int count = radio->readStream(stream, &buffer, mtu, flags, timeNs);
        if (count > 0) at += count;
        else if (count != SOAPY_SDR_TIMEOUT) {
            std::fprintf(stderr, "The bare reader met SoapySDR's error %d.\n", count);
            std::_Exit(1);
        }
    }
}

extern "C" void read_radios(const char *const *args, int count, double rateHz) {
    std::vector<Reader> readers;
    for (int n = 0; n < count; n++) {
        SoapySDR::Device *radio = SoapySDR::Device::make(args[n]);
        radio->setSampleRate(SOAPY_SDR_RX, 0, rateHz);
        double fullScale;
        const std::string format = radio->getNativeStreamFormat(SOAPY_SDR_RX, 0, fullScale);
        SoapySDR::Stream *stream = radio->setupStream(SOAPY_SDR_RX, format, {0});
        const size_t size = format == "CS8" ? 2 : 4, mtu = radio->getStreamMTU(stream), length = 3 * rateHz;
        readers.push_back({radio, stream, size, mtu, length, std::vector<char>(size * (length + mtu))});
    }
    std::vector<std::thread> threads;
    for (Reader &reader : readers) threads.emplace_back(read, std::ref(reader));
    for (int n = 0; n < count; n++) std::puts("streaming");
    std::fflush(stdout);
    for (std::thread &thread : threads) thread.join();
}
