"""Read what users hand over: by label wherever there is one, with masked entries as NaN.

`containers` turns any library's object into pandas, `cells` turns entries into numbers, `headers`
matches labels to names, and `readers` puts the three together. `lazy` collects queries first.

For a simulator's curves, `axes` finds their own axis, `placing` moves them from it onto a `grid`,
and `curves` puts those together. `clock` turns durations and dates into numbers.
"""
