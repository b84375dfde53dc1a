"""`luneburg survey`: measuring the array's response against azimuth."""
