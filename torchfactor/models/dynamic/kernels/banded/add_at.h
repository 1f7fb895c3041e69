// Add each row of `values` (links, width) to the row of `totals` that `index` names. Each total belongs to one thread,
// which takes the links in their order, so that the sums are the same in every run.

FN void run(const Args& args) {
    FOR(link, args.links) {
        const word row = args.index[link];
        if (row % TEAM != rank()) continue;
        FOR(e, args.width) args.totals[row * args.width + e] += args.values[word(link) * args.width + e];
    }
}
