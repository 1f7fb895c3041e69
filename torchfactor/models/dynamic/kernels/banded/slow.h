// The table of slow series that banded.py lays out. Series keep the user's order in all of these kernels.

struct SlowSeries {
    Span<const real> table;
    int window;

    FN int column(int q) const { return int(table[q * (window + 2)]); }
    // The periods that one observation covers, and their weights, the latest first.
    FN int span(int q) const { return int(table[q * (window + 2) + 1]); }
    FN real weight(int q, int lag) const { return table[q * (window + 2) + 2 + lag]; }
};
