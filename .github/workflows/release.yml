# A tag such as v0.1.0 builds wheels and images, so that users need not compile. Started by hand, it publishes nothing.
# To push the images, set the variables REGISTRY and IMAGE_REPOSITORY, and the secrets REGISTRY_USER and REGISTRY_PASSWORD.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

env:
  PUSHES_IMAGES: ${{ github.event_name == 'push' && vars.IMAGE_REPOSITORY != '' }}

jobs:
  wheels:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {runner: ubuntu-24.04, target: x86_64-unknown-linux-gnu}
          - {runner: ubuntu-24.04-arm, target: aarch64-unknown-linux-gnu}
          - {runner: macos-15, target: aarch64-apple-darwin}
          - {runner: macos-15-intel, target: x86_64-apple-darwin}
          - {runner: windows-2025, target: x86_64-pc-windows-msvc}
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.target }}
          rust-toolchain: "1.95"
          manylinux: "2_28"
          args: --release --out dist
      - name: Train a Gymnasium environment with the wheel
        shell: bash
        run: |
          python -m pip install dist/*.whl gymnasium
          covey train --env examples/own_env/oven.py --steps 3000 --lockstep --out run
          python -c 'import json, sys; sys.exit(json.load(sys.stdin)["eval_return_mean"] < -800)' <run/summary.json
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.target }}
          path: dist/*.whl

  images:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {runner: ubuntu-24.04, processor: amd64, targets: plain gymnasium cuda}
          - {runner: ubuntu-24.04-arm, processor: arm64, targets: plain gymnasium}
    runs-on: ${{ matrix.runner }}
    env:
      TARGETS: ${{ matrix.targets }}
    steps:
      - uses: actions/checkout@v5
      - name: Make room for CUDA
        if: contains(matrix.targets, 'cuda')
        run: sudo rm -rf /usr/local/lib/android /usr/share/dotnet
      - name: Build each image, and train in it
        run: |
          for target in $TARGETS; do
            docker build --file deploy/Dockerfile --target "$target" --tag "covey:$target" .
            docker run --rm "covey:$target" train --env Pendulum-v1 --steps 2000
          done
      - uses: docker/login-action@v3
        if: env.PUSHES_IMAGES == 'true'
        with:
          registry: ${{ vars.REGISTRY }}
          username: ${{ secrets.REGISTRY_USER }}
          password: ${{ secrets.REGISTRY_PASSWORD }}
      - name: Push each under this processor's tag
        if: env.PUSHES_IMAGES == 'true'
        env:
          REPOSITORY: ${{ vars.IMAGE_REPOSITORY }}
          PROCESSOR: ${{ matrix.processor }}
        run: |
          for target in $TARGETS; do
            docker tag "covey:$target" "$REPOSITORY:$GITHUB_REF_NAME-$target-$PROCESSOR"
            docker push "$REPOSITORY:$GITHUB_REF_NAME-$target-$PROCESSOR"
          done

  publish:
    if: github.event_name == 'push'
    needs: [wheels, images]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v5
        with:
          pattern: wheel-*
          merge-multiple: true
          path: dist
      - uses: docker/login-action@v3
        if: env.PUSHES_IMAGES == 'true'
        with:
          registry: ${{ vars.REGISTRY }}
          username: ${{ secrets.REGISTRY_USER }}
          password: ${{ secrets.REGISTRY_PASSWORD }}
      - name: Join the processors' images under one tag
        if: env.PUSHES_IMAGES == 'true'
        env:
          REPOSITORY: ${{ vars.IMAGE_REPOSITORY }}
        run: |
          for target in plain gymnasium cuda; do
            versioned=$REPOSITORY:$GITHUB_REF_NAME-$target
            parts=("$versioned-amd64")
            [ "$target" = cuda ] || parts+=("$versioned-arm64")
            docker buildx imagetools create --tag "$versioned" --tag "$REPOSITORY:$target" "${parts[@]}"
          done
      - name: Attach the wheels to a release
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" dist/*.whl --repo "$GITHUB_REPOSITORY" --generate-notes
