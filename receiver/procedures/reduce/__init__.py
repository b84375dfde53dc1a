"""`luneburg reduce`: from integrations to a calibrated spectrum and a drift curve."""
