"""Inference engines behind one protocol. Neither library is imported until an engine starts."""

from copes.engines.protocol import EngineSpec, LocalEngine


def start_engine(spec: EngineSpec) -> LocalEngine:
    """Return an engine that has shown that its logits follow its weights and its slots."""
    from copes.engines.preflight import check_engine
    from copes.engines.probe import probe, probe_slots

    check_engine(spec)
    engine: LocalEngine
    if spec.engine == "vllm":
        from copes.engines.vllm.engine import VllmEngine

        engine = VllmEngine(spec)
    else:
        from copes.engines.transformers.engine import TransformersEngine

        engine = TransformersEngine(spec)
    try:
        if spec.layout:
            probe(engine)
        if spec.slots:
            probe_slots(engine, spec)
    except BaseException:
        engine.close()
        raise
    return engine
