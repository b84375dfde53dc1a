"""Real radios, through SoapySDR and pyadi-iio. `stream.RadioSource` is the way in."""
