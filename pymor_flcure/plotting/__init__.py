"""Plots. Each draws on the given matplotlib axes, or the current ones, and returns them."""

from pymor_flcure.plotting.decay import plot_error_decay, plot_singular_values
from pymor_flcure.plotting.poles import plot_poles
from pymor_flcure.plotting.response import plot_response
from pymor_flcure.plotting.step import plot_step_response

__all__ = ['plot_error_decay', 'plot_poles', 'plot_response', 'plot_singular_values', 'plot_step_response']
