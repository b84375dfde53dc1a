"""The pipeline from blocks of feeds to blocks of beams: align, form, combine, decimate, flag."""
