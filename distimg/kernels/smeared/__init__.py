"""Transmitters as a correlator records them; docs/filtering.md has the method.

One adds  a[i] conj(a[j]) · sinc(d[i] − d[j]) · sinc(r[i] − r[j])  to a matrix, where a is its signature,
and d and r are the turns of each antenna's phase across the channel and within the integration.
"""
