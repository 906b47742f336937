// The list of kernels. It is compiled once for each instruction set.
#include "cholesky.h"
#include "exact.h"
#include "gram.h"
#include "products.h"
#include "quartic.h"
#include "rows.h"

namespace fastquartic {
namespace {

template <class Pass>
constexpr Kernel kernel(const char* name) {
  return {name, Pass::plan, Pass::add, Pass::finish};
}

template <class T>
constexpr Kernel kKernels[] = {
    kernel<RowSums<T, kProduct>>("row_products"),
    kernel<RowSums<T, kMagnitude>>("row_magnitudes"),
    kernel<RowSums<T, kSquare>>("row_squares"),
    kernel<ColumnSums<T, kProduct>>("column_products"),
    kernel<ColumnSums<T, kMagnitude>>("column_magnitudes"),
    kernel<ColumnSums<T, kSquare>>("column_squares"),
    kernel<NormalProduct<T>>("normal_product"),
    kernel<ExactRowSums<T>>("exact_row_products"),
    kernel<ExactColumnSums<T>>("exact_column_products"),
    kernel<Start<T>>("quartic_start"),
    kernel<Step<T>>("quartic_step"),
    kernel<Evaluation<T>>("quartic_evaluation"),
    kernel<Norms<T>>("row_norms"),
    kernel<SpreadSample<T>>("spread_sample"),
    kernel<SystematicSample<T>>("systematic_sample"),
    kernel<Gram<T>>("gram"),
    kernel<Cholesky<T>>("cholesky"),
    {},
};

}  // namespace

const Kernel* INSTRUCTION_SET::kernels(bool is_double) {
  return is_double ? kKernels<double> : kKernels<float>;
}

}  // namespace fastquartic
