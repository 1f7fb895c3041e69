// The regression of the stacked future F on the stacked past Z (Kapetanios 2002, section 2.1), in either of two forms.
//
//   H            the weighted coefficients, with a row for each whitened regressor
//   directions   combinations of the whitened regressors, one in each row. The factors' are eigenvectors of H H'.
//   variates     the combinations of the weighted future that the directions predict, over the regression's periods
//
// Both forms offer:
//
//   solve     run the regression, and leave H H' in `eigen.matrix`
//   expand    turn directions into weights on the past
//   project   find the directions that predict some variates
//   respond   find the variates of some directions
#include "models/subspace/kernels/stacked.h"
#include "models/subspace/kernels/whitening.h"

template <int ON_TIME_SIDE> struct Regression;

struct Solved {
    int rows, size;  // the regression's periods, and the rows of H
    Root past, other;
    bool canonical, equals_pca;
};

enum Weighting { IDENTITY, CANONICAL, CANONICAL_IF_POSSIBLE };

// Where the spaces of past and future must meet, canonical correlations are one whatever the data.
FN bool uses_canonical(Weighting weighting, Penalty penalty, real freedom, int rows) {
    return weighting == CANONICAL || penalty.ridge > 0 || freedom < rows + real(0.5);
}
