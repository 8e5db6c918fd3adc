#include "scalar.h"
#include "cpu/loops.h"

namespace copes::cpu {

const Path kScalar = Loops<Scalar>::path("scalar");

}  // namespace copes::cpu
