// The list of kernels. It is compiled once for each instruction set.
#include "cholesky.h"
#include "exact.h"
#include "gram.h"
#include "products.h"
#include "quartic.h"
#include "rows.h"
#include "sparse.h"

namespace fastquartic {
namespace {

template <class Pass>
constexpr Kernel kernel(const char* name) {
  return {name, Pass::plan, Pass::add, Pass::finish, nullptr};
}

template <class T, template <class> class Rows>
constexpr Kernel sweep(const char* name) {
  using Pass = Sweep<T, Rows<T>>;
  return {name, Pass::plan, Pass::add, Pass::finish, Pass::add_together};
}

template <class T>
constexpr Kernel kKernels[] = {
    sweep<T, RowProducts>("row_products"),
    kernel<RowSums<T, kMagnitude>>("row_magnitudes"),
    kernel<RowSums<T, kSquare>>("row_squares"),
    sweep<T, ColumnProducts>("column_products"),
    kernel<ColumnSums<T, kMagnitude>>("column_magnitudes"),
    kernel<ColumnSums<T, kSquare>>("column_squares"),
    sweep<T, NormalProduct>("normal_product"),
    sweep<T, ThereAndBack>("there_and_back"),
    kernel<ExactRowSums<T>>("exact_row_products"),
    kernel<ExactColumnSums<T>>("exact_column_products"),
    sweep<T, Start>("quartic_start"),
    sweep<T, Step>("quartic_step"),
    kernel<Evaluation<T>>("quartic_evaluation"),
    kernel<Norms<T>>("row_norms"),
    kernel<SpreadSample<T>>("spread_sample"),
    kernel<SystematicSample<T>>("systematic_sample"),
    kernel<SparseNormalProduct<T>>("sparse_normal_product"),
    kernel<Gram<T, false>>("gram"),
    kernel<Gram<T, true>>("signed_gram"),
    kernel<Cholesky<T>>("cholesky"),
    {},
};

}  // namespace

const Kernel* INSTRUCTION_SET::kernels(bool is_double) {
  return is_double ? kKernels<double> : kKernels<float>;
}

}  // namespace fastquartic
