"""Surveys: many subbands on one cluster, safe to kill and to run again. See docs/surveys.md."""

from distimg.pipeline.survey.verbs import run, submit

__all__ = ["run", "submit"]
