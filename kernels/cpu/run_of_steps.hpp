// One image's way from a check to the next, as a sequence of stages.
#pragma once
#include "stages.hpp"

namespace {

// Calls body(axes, is_isotropic, is_coupled), each as a constant for a template.
template <class T, class Body>
auto with_variant(const SplitRows<T>& rows, bool isotropic, Body body) {
  const auto with_coupling = [&](auto axes, auto norm) {
    if (rows.channels > 1) return body(axes, norm, std::true_type());
    return body(axes, norm, std::false_type());
  };
  const auto with_norm = [&](auto axes) {
    return isotropic ? with_coupling(axes, std::true_type())
                     : with_coupling(axes, std::false_type());
  };
  if (rows.axes == 3) return with_norm(std::integral_constant<int, 3>());
  return with_norm(std::integral_constant<int, 2>());
}

// A rough step gains nothing in float64, whose inverse root has no quick form.
template <class T> constexpr bool kMayBeRough = std::is_same_v<T, float>;

template <class T> class RunOfSteps final : public Stages {
  typedef std::unique_ptr<Stage> Made;

 public:
  RunOfSteps(const StageContext<T>& context, const FreshImage<T>& fresh, const BregmanPlan& plan,
             double weight, bool isotropic, bool is_rough, double* totals,
             const ResultImage<T>& result)
      : context_(context), rows_(context.image.rows), fresh_(fresh), plan_(plan), weight_(weight),
        isotropic_(isotropic), has_prox_(rows_.is_general && !plan.is_linear()), totals_(totals),
        result_(result),
        form_(kMayBeRough<T> && is_rough ? Form::kRough : Form::kFine),
        old_form_(fresh.f ? form_ : context.image.header().form),
        first_step_(fresh.f || old_form_ != form_), steps_(Index(plan.steps)),
        first_owed_(fresh.f                     ? fresh.rho
                    : old_form_ == Form::kPlain ? T(kOverRelaxation * plan.previous_rho)
                                                : context.image.header().owed) {}

  Index count() const override { return first_step_ + steps_ + 1; }
  Index last_turn() const override { return coarse_size(rows_.slabs) + 2; }

  // A correction needs the sums of three more slabs of cells.
  Index lag(Index stage) const override { return follows_a_correction(stage) ? 4 : 1; }

  Made make(Index stage, bool leads) const override {
    const Index step = stage - first_step_;
    if (step < 0) return fresh_.f ? loading() : recasting();
    if (step < steps_) return stepping(int(step), rows_ahead(stage, leads));
    return measuring(
        {T(weight_), owed_before(steps_), follows_a_correction(stage), totals_, result_});
  }

  // Once all stages have run.
  void note_the_form() const {
    Header<T>& header = context_.image.header();
    header.form = form_, header.owed = owed_before(steps_);
  }

 private:
  bool follows_a_correction(Index stage) const {
    return plan_.corrects_at(int(stage - first_step_) - 1);
  }

  Index rows_ahead(Index stage, bool leads) const {
    // Loading has no arithmetic to hide its misses behind, so the first step fetches for it.
    if (fresh_.f && stage == 1) return 2 * kSlabsPerTurn;
    return context_.stays_cached ? stage == 0 : leads;
  }

  T owed_before(Index step) const {
    return step ? T(kOverRelaxation) * T(plan_.rho_at(int(step) - 1)) : first_owed_;
  }

  template <class Body> Made on_each_row(Body body) const {
    return std::make_unique<SimpleStage<T, Body>>(rows_, body);
  }

  Made loading() const {
    return on_each_row([this](Index z, Index y) {
      load_record(context_.image, fresh_.f, fresh_.scale, form_, z, y);
      if (rows_.is_general) fresh_.term.load(context_.image, z, y);
    });
  }

  Made recasting() const {
    return on_each_row([this](Index z, Index y) {
      const Recast<T> recast(old_form_, form_, first_owed_);
      for (Index c = 0; c < rows_.channels; ++c)
        recast(context_.image, z, y, c, context_.image.field(z, y, c, 0));
    });
  }

  Made stepping(int index, Index rows_ahead) const {
    const BregmanStep<T> step(plan_, index, weight_);
    const StepOrder<T> order = {{step, owed_before(index), most_degree<T>(context_.stored)},
                                step.rho,
                                plan_.corrects_at(index - 1),
                                plan_.corrects_at(index),
                                has_prox_,
                                rows_ahead};
    return with_variant(rows_, isotropic_, [&](auto axes, auto norm, auto coupled) -> Made {
      static constexpr int kAxes = axes();
      static constexpr bool kIsotropic = norm(), kCoupled = coupled();
      const auto in_mode = [&](auto mode) -> Made {
        return std::make_unique<StepStage<T, kAxes, kIsotropic, kCoupled, mode()>>(context_, order);
      };
      if constexpr (kMayBeRough<T>) {
        if (form_ == Form::kRough && rows_.is_evenly_spaced())
          return in_mode(std::integral_constant<Mode, Mode::kRoughAndEven>());
        if (form_ == Form::kRough) return in_mode(std::integral_constant<Mode, Mode::kRough>());
      }
      return in_mode(std::integral_constant<Mode, Mode::kFine>());
    });
  }

  Made measuring(const GapOrder<T>& order) const {
    return with_variant(rows_, isotropic_, [&](auto axes, auto norm, auto coupled) -> Made {
      if constexpr (kMayBeRough<T>) {
        if (form_ == Form::kRough)
          return std::make_unique<GapStage<T, axes(), norm(), coupled(), true>>(context_, order);
      }
      return std::make_unique<GapStage<T, axes(), norm(), coupled(), false>>(context_, order);
    });
  }

  const StageContext<T> context_;
  const SplitRows<T>& rows_;
  const FreshImage<T> fresh_;
  const BregmanPlan plan_;
  const double weight_;
  const bool isotropic_, has_prox_;
  double* const totals_;
  const ResultImage<T> result_;
  const Form form_, old_form_;
  const Index first_step_, steps_;
  const T first_owed_;
};

}  // namespace
