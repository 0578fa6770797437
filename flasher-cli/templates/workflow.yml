name: firmware
on: [push, pull_request]
permissions:
  contents: read

jobs:
  firmware:
    runs-on: ubuntu-latest
    env:
      VERSION: ${{ github.ref_type == 'tag' && github.ref_name || github.run_number }}
    steps:
      - uses: actions/checkout@v4
      - name: Install the tools
        env:
          ELMBFLASH_GIT: ${{ vars.ELMBFLASH_GIT }}
        run: |
          sudo apt-get update
          sudo apt-get install -y gcc-avr avr-libc
          rustup toolchain install @TOOLCHAINS@
          cargo +stable install --locked --git "${ELMBFLASH_GIT:?see README.md}" elmbflash
      - name: Build
        run: |
          make
      - name: Sign with elmbflash sign, and try the result with elmbflash test
        env:
          ELMBFLASH_SIGNING_KEY: ${{ secrets.ELMBFLASH_SIGNING_KEY }}
        run: |
          if [ -z "$ELMBFLASH_SIGNING_KEY" ]; then
            echo "::warning::There is no signing key, so signed.hex gets one that is thrown away."
            elmbflash keygen -o throwaway.pem
            export ELMBFLASH_SIGNING_KEY=throwaway.pem PUBLIC_KEY=throwaway.pub.pem
          fi
          make test-signed
      - uses: actions/upload-artifact@v4
        with:
          name: firmware
          path: signed.hex
