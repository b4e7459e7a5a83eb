// A main function for any Stan program, which evaluates batches of points over a pipe.
//
// A request is an operation, a seed and a length, as three 64-bit integers, and then
// that many bytes. A reply is a status and a length, and then that many bytes. Points
// and results are rows of doubles. server_process.py is the other end.
#include <stan/model/model_base.hpp>

#include <stan/io/dump.hpp>
#include <stan/io/json/json_data.hpp>
#include <stan/math/prim/core/init_threadpool_tbb.hpp>

#include <unistd.h>
#include <chrono>
#include <cstdio>
#include <cstring>
#include <memory>
#include <thread>

using Eigen::VectorXd;
using stan::model::model_base;

model_base& new_model(stan::io::var_context&, unsigned int, std::ostream*);

namespace {

enum Operation : int64_t { LOAD, DENSITY, GRADIENT, CONSTRAIN, UNCONSTRAIN, EXPLAIN };
enum Status : int64_t { DONE, FAILED };

// The caller checks that each draw survives a round trip, so this can be generous.
constexpr double TOLERANCE_FOR_ROUNDED_DRAWS = 0.1;
constexpr double UNDEFINED = std::numeric_limits<double>::quiet_NaN();
constexpr double LOG_ZERO = -std::numeric_limits<double>::infinity();

std::unique_ptr<model_base> model;
size_t parameter_count, variable_count;  // These count constrained numbers.
std::string last_rejection;

std::string joined(const std::vector<std::string>& names) {
  std::string line;
  for (const auto& name : names) line += name + " ";
  return line + "\n";
}

// The data, with the entries that a case changes. Each entry comes from one of the two
// alone. Stan's chained context would put the old integers in the place of new reals.
class ChangedData : public stan::io::var_context {
  using Name = const std::string&;
  using Shape = std::vector<size_t>;
  const var_context &changes, &given;
  const var_context& of(Name name) const {
    return changes.contains_r(name) ? changes : given;
  }

 public:
  ChangedData(const var_context& changes, const var_context& given)
      : changes(changes), given(given) {}
  bool contains_r(Name name) const { return of(name).contains_r(name); }
  bool contains_i(Name name) const { return of(name).contains_i(name); }
  std::vector<double> vals_r(Name name) const { return of(name).vals_r(name); }
  std::vector<int> vals_i(Name name) const { return of(name).vals_i(name); }
  std::vector<std::complex<double>> vals_c(Name name) const {
    return of(name).vals_c(name);
  }
  Shape dims_r(Name name) const { return of(name).dims_r(name); }
  Shape dims_i(Name name) const { return of(name).dims_i(name); }
  void names_r(std::vector<std::string>& names) const { given.names_r(names); }
  void names_i(std::vector<std::string>& names) const { given.names_i(names); }
  void validate_dims(Name stage, Name name, Name type, const Shape& shape) const {
    of(name).validate_dims(stage, name, type, shape);
  }
};

// Instantiate the program, and list its coordinates, parameters and variables.
// The request holds the changed entries as JSON, a zero byte, and then all the data.
std::string load(const std::string& request, unsigned int seed) {
  const size_t cut = request.find('\0');
  std::istringstream changed(request.substr(0, cut)), given(request.substr(cut + 1));
  stan::json::json_data changes(changed);
  std::unique_ptr<stan::io::var_context> data;
  if ((given >> std::ws).peek() == '{')
    data = std::make_unique<stan::json::json_data>(given);
  else
    data = std::make_unique<stan::io::dump>(given);
  ChangedData context(changes, *data);
  model.reset(&new_model(context, seed, nullptr));

  std::vector<std::string> coordinates, parameters, variables;
  model->unconstrained_param_names(coordinates, false, false);
  model->constrained_param_names(parameters, false, false);
  model->constrained_param_names(variables, true, true);
  parameter_count = parameters.size();
  variable_count = variables.size();
  return joined(coordinates) + joined(parameters) + joined(variables);
}

// Return whether the step was rejected. Faults of the program, such as an index out of
// range, are thrown on, since they stop Stan's sampler too. A special function or a
// solver that gives up is no such fault: our searches go farther out than Stan does.
template <typename Step>
bool is_rejected(const Step& step) {
  try {
    step();
    return false;
  } catch (const std::exception& error) {
    const bool gave_up = std::strstr(error.what(), "Error in function")  // Boost
                         || std::strstr(error.what(), "with error flag");  // SUNDIALS
    if (!dynamic_cast<const std::domain_error*>(&error) && !gave_up) throw;
    last_rejection = error.what();
    return true;
  }
}

// Unlike Stan's samplers, log_prob_jacobian keeps the constants of ~ statements.
void density(VectorXd& u, VectorXd& result) {
  if (is_rejected([&] { result[0] = model->log_prob_jacobian(u, nullptr); }))
    result[0] = LOG_ZERO;
}

void gradient(VectorXd& u, VectorXd& result) {
  const auto differentiate = [&] {
    stan::math::nested_rev_autodiff scope;
    Eigen::Matrix<stan::math::var, -1, 1> point = u;
    stan::math::var value = model->log_prob_jacobian(point, nullptr);
    value.grad();
    result << value.val(), point.adj();
  };
  if (is_rejected(differentiate)) result[0] = LOG_ZERO;
}

void unconstrain(VectorXd& x, VectorXd& result) {
  // The tolerance is also the least variance of a covariance matrix with one row.
  for (double tolerance : {TOLERANCE_FOR_ROUNDED_DRAWS, STAN_MATH_CONSTRAINT_TOLERANCE}) {
    VectorXd u;
    stan::math::CONSTRAINT_TOLERANCE = tolerance;
    const bool failed = is_rejected([&] { model->unconstrain_array(x, u, nullptr); });
    stan::math::CONSTRAINT_TOLERANCE = STAN_MATH_CONSTRAINT_TOLERANCE;
    if (!failed) {
      result = u;
      return;
    }
  }
}

// Apply a function to each row of the request. What it does not set is NaN.
template <typename Function>
std::string by_row(const std::string& request, size_t inputs, size_t outputs,
                   const Function& function) {
  VectorXd point(inputs), result(outputs);
  std::string reply;
  for (size_t at = 0; at < request.size(); at += inputs * sizeof(double)) {
    std::memcpy(point.data(), request.data() + at, inputs * sizeof(double));
    result.setConstant(UNDEFINED);
    function(point, result);
    reply.append(reinterpret_cast<char*>(result.data()), outputs * sizeof(double));
  }
  return reply;
}

std::string answer(int64_t operation, unsigned int seed, const std::string& request) {
  if (operation == LOAD) return load(request, seed);
  const size_t d = model->num_params_r();
  if (operation == DENSITY) return by_row(request, d, 1, density);
  if (operation == GRADIENT) return by_row(request, d, 1 + d, gradient);
  if (operation == UNCONSTRAIN) return by_row(request, parameter_count, d, unconstrain);
  if (operation == EXPLAIN) return last_rejection;
  auto rng = stan::services::util::create_rng(seed, 1);
  return by_row(request, d, variable_count, [&](VectorXd& u, VectorXd& result) {
    // After a rejection, the variables of the earlier blocks keep their values.
    is_rejected([&] { model->write_array(rng, u, result, true, true, nullptr); });
  });
}

// The pipe's end tells an idle server that its caller has gone. This tells a busy one.
void exit_when_orphaned(pid_t parent) {
  while (getppid() == parent) std::this_thread::sleep_for(std::chrono::milliseconds(200));
  std::_Exit(1);
}

}  // namespace

int main() {
  // Whatever a library prints must not get into the replies.
  std::FILE* replies = fdopen(dup(STDOUT_FILENO), "wb");
  dup2(STDERR_FILENO, STDOUT_FILENO);
  std::thread(exit_when_orphaned, getppid()).detach();
  stan::math::init_threadpool_tbb(1);

  int64_t header[3];
  while (std::fread(header, sizeof header, 1, stdin)) {
    std::string request(header[2], '\0'), reply;
    if (std::fread(request.data(), 1, request.size(), stdin) < request.size()) break;
    int64_t outcome[2] = {DONE, 0};
    try {
      reply = answer(header[0], header[1], request);
    } catch (const std::exception& error) {
      reply = error.what();
      outcome[0] = FAILED;
    }
    outcome[1] = reply.size();
    std::fwrite(outcome, sizeof outcome, 1, replies);
    std::fwrite(reply.data(), 1, reply.size(), replies);
    std::fflush(replies);
  }
}
