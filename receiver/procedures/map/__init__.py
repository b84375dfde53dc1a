"""`luneburg map`: joins the beams of any runs into a cube, a map and a rotation curve."""
