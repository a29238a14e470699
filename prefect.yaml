# The two deployments, for your own Prefect server and a process work pool called trialpace:
#
#   TRIALPACE_PORTFOLIO=/srv/portfolio prefect --no-prompt deploy --all
#
# The path is absolute, without symbolic links. See docs/how-to/run-every-night.md.
name: trialpace

# The workers have trialpace installed, so no code is fetched.
pull: []

definitions:
  work_pool: &work_pool
    name: trialpace
    job_variables:
      # A flow's process imports Prefect before trialpace can turn the telemetry off.
      env:
        DO_NOT_TRACK: "1"
        GX_ANALYTICS_ENABLED: "false"
        PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
        PREFECT_SERVER_ANALYTICS_ENABLED: "false"
        PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS: "false"

deployments:
  - name: nightly
    entrypoint: trialpace.flows.night:nightly
    parameters:
      portfolio: "{{ $TRIALPACE_PORTFOLIO }}"
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
    work_pool: *work_pool

  - name: drop
    entrypoint: trialpace.flows.night:drop
    parameters:
      portfolio: "{{ $TRIALPACE_PORTFOLIO }}"
    triggers:
      - type: event
        expect: [trialpace.export.dropped]
        match:
          trialpace.portfolio: "{{ $TRIALPACE_PORTFOLIO }}"
        for_each: [prefect.resource.id]
        parameters:
          study: "{{ event.payload.study }}"
    work_pool: *work_pool
